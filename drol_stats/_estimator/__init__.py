"""The estimator, from the folds to the weights. Start at `algorithm`."""
