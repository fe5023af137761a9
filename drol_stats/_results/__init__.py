"""The fitted object and the ways to show it."""
