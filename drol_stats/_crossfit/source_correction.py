"""What step 2 gives: one source's column of D, with its covariance and its diagnostics."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._learners.linear import LinearRatio
from drol_stats._types import Array, Names, read_only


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


def bias_covariance(correction: SourceCorrection) -> Array:
    """S_l, the covariance of the source's column of D."""
    return correction.covariance[:-1, :-1]
