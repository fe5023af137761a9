"""From Γ to weights. Nothing here knows about rows or models."""
