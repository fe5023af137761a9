"""The rate studies. Round r draws fresh coefficients from seed r, and uses them at every point."""
