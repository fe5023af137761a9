"""Choosing among candidates, and between DRoL and pooling, by cross-validation."""
