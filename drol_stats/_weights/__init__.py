"""The uncertainty sets, and the weights that follow from Γ. Nothing here knows of models."""
