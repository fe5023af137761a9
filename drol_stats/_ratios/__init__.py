"""The density ratios ŵ of the target to a source."""
