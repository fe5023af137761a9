"""The implementation of `drol_stats.theory`."""
