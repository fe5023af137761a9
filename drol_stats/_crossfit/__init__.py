"""Folds, the per-source steps, and the estimators of Γ."""
