"""Fit many candidates to one set of training rows, and compute once what they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from drol_stats._api.pipeline import Known, evidence_of
from drol_stats._crossfit.estimate import solve
from drol_stats._crossfit.fitting import pooled_models
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.pooling import fit_pooled
from drol_stats._crossfit.ratios import CrossFittedRatio, cross_fit_ratios
from drol_stats._crossfit.settings import Settings
from drol_stats._data.reading import Data
from drol_stats._errors import DrolError
from drol_stats._folds.assignment import are_labels, plan_folds
from drol_stats._folds.plan import ALL_ROWS, ModelKey, Plan
from drol_stats._inputs.sources import Covariates, stacked
from drol_stats._learners.models import predict_one
from drol_stats._types import Array, Model
from drol_stats._weights.geometry import Geometry

Ratios: TypeAlias = Sequence[CrossFittedRatio] | DrolError


def folds_for(data: Data, settings: Settings) -> Any:
    """The user's labels, or else the number of folds in these settings."""
    return data.folds if are_labels(data.folds) else settings.folds


class SharedFits:
    """For candidates that agree in the options of their pooled models.

    What cannot be fitted gives its error as a value, since other candidates may do without it.
    """

    def __init__(self, data: Data) -> None:
        self.data = data
        self._pooled: dict[ModelKey, Model] = {}

    def ratios(self, settings: Settings) -> Ratios:
        sources, is_pooled = self.data.sources, self.data.target is None
        target = stacked([source.x for source in sources]) if is_pooled else self.data.target
        try:
            return cross_fit_ratios(sources, self._plans(settings), target, is_pooled, settings)
        except DrolError as error:
            return error

    def predict_family(
        self,
        family: Mapping[str, Settings],
        ratios: Mapping[str, Ratios],
        new_rows: Covariates,
    ) -> dict[str, Array | DrolError]:
        """The fit that needs most serves all. If it fails, one that needs less may succeed."""
        names = sorted(family, key=lambda name: _needs(family[name]), reverse=True)
        predictions: dict[str, Array | DrolError] = {}
        while names:
            settings = family[names[0]]
            try:
                evidence = self._evidence(settings, ratios.get(names[0], ()))
            except DrolError as error:
                predictions |= {n: error for n in names if _needs(family[n]) == _needs(settings)}
                names = [name for name in names if name not in predictions]
            else:
                return predictions | _solved(evidence, {n: family[n] for n in names}, new_rows)
        return predictions

    def predict_pooled(self, settings: Settings, new_rows: Covariates) -> Array | DrolError:
        # Under `demean` it is the model that `borrow` starts from, unless "auto" chose otherwise.
        is_known = ALL_ROWS in self._pooled and settings.demean and settings.learner != "auto"
        try:
            if is_known:
                model = self._pooled[ALL_ROWS]
            else:
                learner = settings.learners(self.data.names)[0]
                model = fit_pooled(self.data.sources, learner, settings)
            return predict_one(model, new_rows, "`learner`")
        except DrolError as error:
            return error

    def _plans(self, settings: Settings) -> list[Plan]:
        folds = folds_for(self.data, settings)
        return plan_folds(self.data.sources, folds, settings.repeats, settings.seed)

    def _evidence(self, settings: Settings, ratios: Ratios) -> Evidence:
        if isinstance(ratios, DrolError):
            raise ratios
        sources, plans = self.data.sources, self._plans(settings)
        known = Known(ratios=ratios)
        if settings.borrow:
            self._pooled = pooled_models(sources, plans, settings, self._pooled)
            known = known._replace(pooled=self._pooled)
        return evidence_of(sources, plans, self.data.target, replace(settings, prior=None), known)


def _needs(settings: Settings) -> tuple[bool, bool]:
    return settings.corrected, settings.needs_fold_models


def _solved(
    evidence: Evidence, family: Mapping[str, Settings], new_rows: Covariates
) -> dict[str, Array | DrolError]:
    """The candidates with one correction have the same averaged models, and the same Γ̂."""
    averaged_models: dict[str, Array] = {}
    ties_matter: dict[str, bool] = {}
    predictions: dict[str, Array | DrolError] = {}
    for name, settings in family.items():
        correction = settings.correction
        try:
            estimate = solve(evidence, settings, ties_matter.get(correction, True))
            if correction not in averaged_models:
                averaged_models[correction] = estimate.at(new_rows)
                ties_matter[correction] = _ties_matter(estimate.gamma, averaged_models[correction])
            predictions[name] = estimate.mixed(averaged_models[correction])
        except DrolError as error:
            predictions[name] = error
    return predictions


def _ties_matter(gamma: Array, averaged_models: Array) -> bool:
    """Whether weights that Γ̂ cannot tell apart differ on these rows. Choosing is slow."""
    differences = averaged_models @ Geometry.of(gamma).flat.T
    return bool(np.abs(differences).max(initial=0) > 1e-9 * np.ptp(averaged_models))
