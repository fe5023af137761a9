"""The public uncertainty sets and closed forms, with checked input and vectors by source name."""
