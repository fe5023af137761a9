"""What each source gives the target: its models from step 1, and its correction from step 2."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data.arrays import Columns
from drol_stats._data.folds import ALL_ROWS, Fold, ModelKey, Plan
from drol_stats._data.outcomes import ZERO_AND_ONE, TwoLevels
from drol_stats._data.sources import Covariates, as_covariates
from drol_stats._families import FAMILIES, Family, common_family
from drol_stats._messages import DrolValueError
from drol_stats._models.learners import OLS_ROWS_PER_COLUMN, Properties, properties_of
from drol_stats._models.linear import LinearModel, LinearRatio
from drol_stats._models.predicting import Average, Models, predict_one
from drol_stats._types import Array, Matrix, Model, Names, read_only

# What step 1 gives: one source's fitted models.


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
    if len(known) < len(fits) or family_of(fits).is_count:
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


def require_same_splits(fits: Sequence[SourceFit]) -> None:
    shapes = [(fit.n_folds, len(fit.fold_models)) for fit in fits]
    for fit, shape in zip(fits, shapes, strict=True):
        if not fit.fold_models:
            raise DrolValueError(
                f"Source {fit.name!r} has no fold models, which a correction needs. "
                "Run `fit_source` with cross_fit=True."
            )
        if shape != shapes[0]:
            raise DrolValueError(
                f"`folds` and `repeats` must agree across sources, but they are {shapes[0]} for "
                f"{fits[0].name!r} and {shape} for {fit.name!r}."
            )


# What step 2 gives: one source's column of D, with its covariance and its diagnostics.


class _CovarianceField:
    """A field that is worked out from `terms` at each use, if it was given as None.

    With L sources of n < L rows, their covariances would take L³ numbers, and their terms n·L².
    """

    def __get__(self, correction: SourceCorrection | None, owner: type) -> Any:
        if correction is None:
            return self
        if (stored := vars(correction)["covariance"]) is not None:
            return stored
        assert correction.terms is not None
        influence = correction.terms.to_numpy()[:, :-1]
        return read_only(influence.T @ influence)

    def __set__(self, correction: SourceCorrection, value: Array | None) -> None:
        vars(correction)["covariance"] = value


@dataclass(frozen=True, eq=False, repr=False)
class SourceCorrection:
    """One source's estimate of the bias in Γ, from `correct_source`.

    Attributes
    ----------
    name : hashable
        The source's name.
    sources : tuple
        The sources whose models were corrected; this is the order of `bias`.
    bias : ndarray of shape (L,)
        This source's column of D.
    noise_variance : float
        The ratio-weighted mean of the squared out-of-fold residuals. Under `demean` it is the
        moved model's mean variance on the target, times Pearson's dispersion unless y is binary.
    covariance : ndarray of shape (L + 1, L + 1)
        The estimated covariance of `bias` and, last, `noise_variance`.
    n_clusters, effective_clusters : int, float
        The number of clusters, or of independent observations, behind that covariance, and Kish's
        effective size of their total weights.
    ratio : str
        How the density ratio was found.
    effective_rows, largest_ratio : float
        (Σw)² / Σw², with any observation weights in w too, and the largest ratio.
    separable_folds, clipped_rows : int
        Folds that fell back on the penalised ratio, and rows with a probability of 0 or 1.
    fingerprints : tuple of str
        Which models were corrected.
    benchmark : float or None
        The benchmark, if it is a constant.
    target_rows : int or None
        The number of the target's rows.
    target_means : ndarray or None
        The means of the target's columns and, last, of the benchmark on it; None if no target
        was given.
    ratios : ndarray of shape (repeats, n_rows) or None
        The cross-fitted w of each row. They are never written to a message.
    ratio_models : tuple of LinearRatio
        The fitted ratios, by split and fold, if they are linear. Never written to a message.
    auc, auc_error : float
        The chance that a target row ranks above a held-out row of the source, and its standard
        error: 0.5 if they look alike, and 1 if they do not overlap. NaN if no ratio was fitted,
        or if read from a version 1 message.
    mean_covariance : ndarray of shape (L + 2,) or None
        The covariance of the outcome's mean, or under `demean` of `mean_residual`, with `bias`,
        `noise_variance` and itself. None if read from a version 1 message.
    terms : DataFrame or None
        The influence of each cluster or independent observation, in a row each. Its cross product
        holds both covariances. It is never written to a message.
    demean : bool
        Whether the models were moved to one mean on the target.
    common_mean, is_mean_known : float or None, bool
        That mean, and whether it was given as `target_mean`. It is None without `demean`, or if
        read from a message before version 5.
    mean_residual : float
        Under `demean`, the ratio-weighted mean of the out-of-fold residuals.
    scores : ndarray of shape (2, 7) or None
        For the overlap plot: quantiles of the standardised score behind `auc`, on the source's rows
        and on the target's. Never written to a message.
    built_in_ratio : bool
        Whether `ratio` names one of the package's ratios, and not one of the user's.
    """

    name: Hashable
    sources: Names
    bias: Array
    noise_variance: float
    covariance: Array
    n_clusters: int
    effective_clusters: float
    ratio: str
    effective_rows: float
    largest_ratio: float
    separable_folds: int
    clipped_rows: int
    fingerprints: tuple[str, ...]
    benchmark: float | None
    target_rows: int | None
    target_means: Array | None
    ratios: Array | None = None
    ratio_models: tuple[LinearRatio, ...] = ()
    auc: float = np.nan
    auc_error: float = np.nan
    mean_covariance: Array | None = None
    terms: pd.DataFrame | None = None
    demean: bool = False
    common_mean: float | None = None
    is_mean_known: bool = False
    mean_residual: float = 0.0
    scores: Array | None = None
    built_in_ratio: bool = False

    def __repr__(self) -> str:
        return (
            f"SourceCorrection({self.name!r}: {len(self.sources)} models, ratio {self.ratio}, "
            f"effective sample size {self.effective_rows:.0f})"
        )


SourceCorrection.covariance = _CovarianceField()  # type: ignore[assignment]


def amended(correction: SourceCorrection, **changes: Any) -> SourceCorrection:
    """Act as `dataclasses.replace` does, but without computing a covariance that is not stored."""
    return SourceCorrection(**(vars(correction) | changes))
