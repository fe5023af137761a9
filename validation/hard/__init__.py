"""Designs that break the easy assumptions, for any study to draw on. `designs` lists them."""
