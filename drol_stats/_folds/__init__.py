"""Folds: which rows go in which, and which rows train which model."""
