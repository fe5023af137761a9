"""What step 1 gives: one source's fitted models."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._families import FAMILIES, POISSON, Family, common_family
from drol_stats._folds.plan import ALL_ROWS, Fold, ModelKey, Plan
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.outcomes import ZERO_AND_ONE, TwoLevels
from drol_stats._inputs.sources import Covariates, as_covariates
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.models import Average, Models, predict_one
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN, Properties, properties_of
from drol_stats._types import Array, Matrix, Model


@dataclass(frozen=True, eq=False, repr=False)
class SourceFit:
    """One source's fitted models, from `fit_source`. It holds no rows.

    Attributes
    ----------
    name : hashable
        The source's name.
    learner : str
        The learner's name.
    model : model
        The model that is averaged: the fit on all rows, or the mean of the fold models.
    fold_models : tuple of tuple of model
        ``fold_models[r][a]`` was fitted without fold a of split r. Empty without cross-fitting.
        With one fold, it is the model of all rows.
    refit : bool
        Whether `model` is the fit on all rows.
    columns : tuple of str or None
        The column names, if the covariates were a table.
    n_rows, n_columns : int
        The size of the source's covariates.
    y_mean, y_variance : float
        With an offset, they are the null model's mean at an offset of 0, and its squared error.
    mse : float
        The mean squared out-of-fold residual; NaN without fold models, and in-sample with one fold.
    folds : ndarray of shape (repeats, n_rows) or None
        The fold labels. They are never written to a message.
    fingerprint : str
        Identifies these models, so that a correction can be matched to them.
    clustered : bool
        Whether the rows had clusters, which `correct_source` must then be given too.
    residual_variance : float
        The variance of the out-of-fold residuals, which is `mse` after centring them.
    borrowed : bool
        Whether the models are partially pooled, and so hold a part fitted to all sources.
    missed_share, dense_score : float
        For the scaled Lasso, and otherwise NaN: the share of its residuals' variance that the
        columns could still explain; and a z-score for that share, computed without the few columns
        that explain most.
    kish_rows : float or None
        The effective size under the observation weights, (Σw)² / Σw²; None without any.
    weightless_rows : int
        Rows of the arrays that were left out for a weight of zero. `n_rows` does not count them.
    n_clusters, effective_clusters : int, float
        The number of clusters, or else of rows, and Kish's effective size of their total weights.
    dispersion : float
        Pearson's dispersion of the out-of-fold residuals. It is their variance in the Gaussian
        family.
    demean : bool or None
        The option of that name, from which `correct_source` and `aggregate` take their default.
    mean_exposure : float
        A row's mean exposure, or 1 without any. With one, the outcome's moments and errors here are
        those of the rates, weighted by their exposures.
    family : str
        The family of the outcome.
    built_in : bool
        Whether `learner` names one of the package's learners, and not one of the user's.
    levels : tuple or None
        For a binary outcome, the labels that were coded as 0 and 1. They are (0, 1) for numbers.
    has_offset : bool
        Whether the models were fitted with an offset, which `predict` leaves out.
    takes_pooled_model : bool
        Whether the source was too small to hold rows out, under `borrow`. Its `mse` is then the
        mean of the other sources'.
    """

    name: Hashable
    learner: str
    model: Model
    fold_models: tuple[tuple[Model, ...], ...]
    refit: bool
    columns: Columns
    n_rows: int
    n_columns: int
    y_mean: float
    y_variance: float
    mse: float
    folds: Array | None
    fingerprint: str
    clustered: bool
    residual_variance: float
    borrowed: bool
    missed_share: float
    dense_score: float
    kish_rows: float | None
    weightless_rows: int
    n_clusters: int
    effective_clusters: float
    dispersion: float
    demean: bool | None
    mean_exposure: float
    family: str
    built_in: bool
    levels: tuple[Hashable, Hashable] | None
    has_offset: bool
    takes_pooled_model: bool = False

    @property
    def n_folds(self) -> int:
        """The number of folds K, or 0 without fold models."""
        return len(self.fold_models[0]) if self.fold_models else 0

    def predict(self, x: Matrix) -> Array:
        """The source model's predictions. A table's columns are matched by name."""
        rows = as_covariates(x, "`x`", self.columns, self.n_columns)
        return predict_one(self.model, rows, failure_of(self.name))

    def __repr__(self) -> str:
        return (
            f"SourceFit({self.name!r}: {self.learner} on {self.n_rows} rows and "
            f"{self.n_columns} columns, {self.n_folds} folds)"
        )


def failure_of(name: Hashable, key: ModelKey = ALL_ROWS, option: str = "learner") -> str:
    """Return the words that begin an error message about one model."""
    return f"`{option}` failed for source {name!r}, {key}"


def final_models(fits: Sequence[SourceFit]) -> Models:
    """Return the final model f̂_l of each source l."""
    return Models([fit.model for fit in fits], [failure_of(fit.name) for fit in fits])


def models_by_fold(fits: Sequence[SourceFit]) -> dict[Fold, Models]:
    """Return, for each fold a, every source's model f̂_l^a that was fitted without it."""
    found = {}
    for split, number in np.ndindex(len(fits[0].fold_models), fits[0].n_folds):
        fold = Fold(split, number)
        models = [fit.fold_models[split][number] for fit in fits]
        found[fold] = Models(models, [failure_of(fit.name, fold) for fit in fits])
    return found


def out_of_fold(models: Mapping[Fold, Models], x: Covariates, plan: Plan) -> Array:
    """Each row's predictions by the models that did not see it, of shape (splits, rows, models)."""
    return plan.assemble({a: models[a].predict(x.subset(plan.held_out(a))) for a in plan.folds})


def learner_properties(fit: SourceFit) -> Properties:
    return properties_of(fit.learner, fit.built_in)


def is_wide(fit: SourceFit) -> bool:
    """Whether the source has too few rows per column for least squares to be precise."""
    return fit.n_rows < OLS_ROWS_PER_COLUMN * fit.n_columns


def family_of(fits: Sequence[SourceFit]) -> Family:
    return common_family(FAMILIES[fit.family] for fit in fits)


def levels_of_fits(fits: Sequence[SourceFit]) -> TwoLevels | None:
    """Return the outcome's two labels, or None unless it is binary in every source.

    A source whose outcome is 0 and 1 takes the labels of the others.
    """
    known = [fit.levels for fit in fits if fit.levels is not None]
    if len(known) < len(fits) or family_of(fits) is POISSON:
        return None
    codings = [TwoLevels(*levels) for levels in known]
    return next((coding for coding in codings if coding != ZERO_AND_ONE), ZERO_AND_ONE)


def effective_rows(fit: SourceFit) -> float:
    """Return Kish's effective sample size, which is the number of rows if they are unweighted."""
    return fit.kish_rows or fit.n_rows


def row_shares(fits: Sequence[SourceFit]) -> Array:
    """Each source's share of the labelled rows, or for rates of their exposure."""
    sizes = np.array([fit.n_rows * fit.mean_exposure for fit in fits])
    return sizes / sizes.sum()


def has_one_outcome(fit: SourceFit) -> bool:
    """Whether the source has no events, or only events."""
    return FAMILIES[fit.family].is_degenerate(np.array(fit.y_mean))


def has_variation(fit: SourceFit) -> bool:
    return not has_one_outcome(fit) and fit.y_variance > (1e-14 * fit.y_mean) ** 2


def pooled_mean(fits: Sequence[SourceFit]) -> float:
    return float(np.average([fit.y_mean for fit in fits], weights=row_shares(fits)))


def fingerprint(model: Model, fold_models: Sequence[Model]) -> str:
    """Return a hash of the models' coefficients, or a random token if some model has none."""
    digest = hashlib.sha256()
    for each in fold_models if isinstance(model, Average) else [model, *fold_models]:
        if not isinstance(each, LinearModel):
            return uuid.uuid4().hex
        digest.update((np.append(each.intercept, each.coef) + 0.0).astype("<f8").tobytes())
        if not FAMILIES[each.family].is_linear:
            digest.update(each.family.encode())
    return digest.hexdigest()
