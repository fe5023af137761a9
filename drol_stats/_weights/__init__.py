"""Compute the weights from Γ. Nothing here knows about rows or models."""
