"""A fit's data: how they are read, how they came in, and what of them is kept."""
