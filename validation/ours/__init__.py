"""Studies of what this package adds to the paper."""
