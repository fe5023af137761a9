"""Read a fit's data, record how they were given, and keep what later calls need of them."""
