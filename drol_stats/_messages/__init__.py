"""The stored form of what sites send each other."""
