"""DRoL with more covariates than rows, and a target whose covariates have shifted."""

import drol_stats as ds

design = ds.datasets.sparse_linear(n_sources=4, p=500, s=6, heterogeneity=2)
labelled, unlabelled = design.sample(n=400, n_target=2000).frames()

# The calibrated correction undoes much of the Lasso's shrinkage.
fit = ds.drol("y ~ .", data=labelled, group="source", target=unlabelled, correction="calibrated")
print(fit.summary())

weights = fit.confint("weights").assign(estimate=fit.weights, truth=design.weights)
print("\nThe weights against the truth:")
print(weights[["truth", "estimate", "lower", "upper"]].round(2))

print("\nDistance to the true robust model, by correction:")
for correction in ("calibrated", "onestep", "none"):
    print(f"{correction:11}{design.error(fit.update(correction=correction)):.2f}")
