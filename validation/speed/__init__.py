"""Benchmarks. Each times the baseline and ours in one run, and checks that the answers agree."""
