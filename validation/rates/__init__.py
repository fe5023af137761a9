"""The rate studies. Replication r draws coefficients from seed r, and uses them at every point."""
