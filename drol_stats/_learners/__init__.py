"""Outcome models and density ratios."""
