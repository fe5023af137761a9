"""Checks on what users pass: options, arrays, data frames and formulas."""
