"""Fit DRoL without bringing the sources' rows together.

Each site runs `fit_source` and shares the result. Each then runs `correct_source`, and the target
runs `aggregate`. The plug-in skips the middle step, and sends no target rows to anyone. Messages
hold no rows, but this is not differential privacy: coefficients and means can leak.

Every message has `format` (`"drol-stats"`), `version`, `kind` and `source`.

A message of `kind: "models"` has:

- `learner`, `refit`: how the models were fitted.
- `columns`, `n_columns`, `n_rows`: the column names, or null, and the sizes.
- `y_mean`, `y_variance`, `mse`: the outcome's moments and the out-of-fold error.
- `model`, `fold_models`: one model, and a list by split and fold. Each has `method`, `penalty`,
  `intercept`, the `support` and `values` of its non-zero slopes, and its `aliased` columns.
- `fingerprint`: a SHA-256 digest of those models.
- version 2: `clustered`, `borrowed`, `kish_rows`, `weightless_rows`: whether clusters were used;
  whether partial pooling (`borrow`) was used; the effective sample size under observation weights,
  or null; the number of rows of weight zero.
- version 2: `residual_variance`, `missed_share`, `dense_score`: `mse` with centred residuals; the
  share of the scaled Lasso's residual variance that the columns could still explain, or null; its
  test statistic for a dense signal, or null.
- version 2: each model's `alpha`: the elastic net's α, or null.
- version 3: each model's `at_grid_end`: whether the best penalty was its grid's last.
- version 4: `family`, `levels`, `has_offset`: the outcome's family; the labels of a binary outcome
  that were coded as 0 and 1, or null; whether a formula's offset was used.
- version 4: `built_in`: whether `learner` names one of the package's learners.
- version 4: each model's `family` and `separable`: its link, and whether its likelihood had no
  maximum. `model` is null if it is the mean of fold models that are not linear.
- version 5: `n_clusters`, `effective_clusters`: the number of clusters or rows, and their effective
  number. Versions 3 and 4 call them `n_units` and `effective_units`.
- version 5: `dispersion`, `demean`, `mean_exposure`: Pearson's dispersion out of fold; the option
  that `fit_source` was given, or null; a row's mean exposure, or 1.

A message of `kind: "correction"` has:

- `sources`, `fingerprints`: whose models were corrected.
- `bias`, `noise_variance`: this site's column of D, and σ̂².
- `covariance`, `n_clusters`: the covariance of those L + 1 numbers, row by row, and the number
  of clusters or independent observations that it was estimated from.
- `ratio`, `effective_rows`, `largest_ratio`, `separable_folds`, `clipped_rows`: diagnostics of the
  density ratio.
- `benchmark`, `target_rows`, `target_means`: what the correction was made for.
- version 2: `demean`, `auc`, `auc_error`: whether it was made with `demean`; the measure of
  overlap.
- version 2: `mean_covariance`: the covariance of the outcome's mean with those L + 1 numbers and
  itself.
- version 4: `built_in_ratio`: whether `ratio` names one of the package's ratios.
- version 5: `effective_clusters`: the effective number of those `n_clusters`.
- version 5: `common_mean`, `is_mean_known`, `mean_residual`: the mean to which `demean` moved the
  models, or null; whether that is `target_mean`; the reweighted mean of the residuals. Under
  `demean`, `mean_covariance` is for that mean.

An older message is read with the later options off and the later measures unknown. Before version
4, the family is Gaussian, and a learner or ratio with a built-in name is taken to be that one.
Before version 3, a source's effective number of independent observations is taken to be the smaller
of its number of clusters and its effective number of rows.
Version 1 gives no AUC and no warning of a dense signal, and the error of `benchmark="mean"` is
taken as independent of the correction's.

Before version 5, `dispersion` is taken to be the residuals' variance over that of the family at
`y_mean`. A binomial or Poisson correction that was then made with `demean` opens, but `aggregate`
asks for it to be made again.
"""

from drol_stats._api.steps import aggregate, correct_source, fit_source
from drol_stats.federated._files import FORMAT_VERSION, read_message, shareable, write_message

__all__ = [
    "FORMAT_VERSION",
    "aggregate",
    "correct_source",
    "fit_source",
    "read_message",
    "shareable",
    "write_message",
]
