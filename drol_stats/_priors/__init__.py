"""Priors and the closed forms as users call them: vectors by source name, and checked input."""
