"""DRoL with more covariates than rows, and a target whose covariates have shifted."""

import drol_stats as ds

design = ds.datasets.sparse_linear(n_sources=4, p=500, s=6, shift=0.5)
labelled, unlabelled = design.sample(n=300, n_target=2000).frames()

fit = ds.drol("y ~ .", data=labelled, group="source", target=unlabelled)
print(fit.summary())
print(f"\nTrue weights: {design.weights.round(4)}")
print(f"Distance to the true robust model: {design.error(fit):.3f}")
