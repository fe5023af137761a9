"""The checks of a fit. Each yields a `Finding` for each trouble, with what to do about it."""
