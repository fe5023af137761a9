"""The `learner` option: the table of the built-in learners, and the fit of any learner."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from drol_stats._data.exposure import as_counts
from drol_stats._data.folds import random_folds
from drol_stats._data.outcomes import ZERO_AND_ONE, TwoLevels, require_admitted
from drol_stats._data.sources import Covariates, Source, stacked, stacked_offsets
from drol_stats._families import BINOMIAL, GAUSSIAN, Family
from drol_stats._messages import DrolTypeError, DrolValueError, listing, name_of
from drol_stats._models.cross_validation import COARSE, held_out_folds, left_out_curve, penalty_grid
from drol_stats._models.glmnet import glmnet_lasso, require_glmnet
from drol_stats._models.linear import LinearModel, is_linear
from drol_stats._models.penalised import (
    Tuning,
    can_cross_validate,
    constant_model,
    elastic_net,
    finite_fit,
    lasso,
    refitted,
    ridge,
    scaled_lassos,
    with_alpha,
    without_degenerate_blocks,
)
from drol_stats._models.predicting import moved, simplest
from drol_stats._models.scikit_learn import fit_estimator
from drol_stats._models.unpenalised import unpenalised, unpenalised_name
from drol_stats._models.users import (
    Probability,
    as_mean_model,
    check_spec,
    checked_model,
    frozen_classes,
    frozen_step,
    is_classifier,
    is_estimator,
    kind_of,
    needs_positive_outcomes,
    takes_any_outcome,
    with_weights,
)
from drol_stats._rows import Rows
from drol_stats._solver.newton import left_out_deviances
from drol_stats._solver.problem import NO_SIGNAL, Problem, SeparationError
from drol_stats._solver.ridge import Spectrum, approximate_ridge
from drol_stats._types import Array, Learner, Model

OLS_ROWS_PER_COLUMN = 5


@dataclass(frozen=True, kw_only=True)
class Properties:
    """The properties of a learner. A user's own learner has the defaults."""

    fit: Callable[..., LinearModel] | None = None
    """A function of a `Problem` and a `tuning`."""
    fit_batch: Callable[[Sequence[Problem]], list[LinearModel]] | None = None
    """A function that fits several least-squares problems in shared passes over the rows."""
    is_unpenalised: bool = False
    selects: bool = False
    """Whether its penalty can set slopes to zero."""
    is_scaled: bool = False
    """Whether it has the scaled Lasso's penalty, which shrinks a dense signal away."""
    is_dense: bool = False
    """Whether it is meant for a signal that is not sparse."""
    is_cross_validated: bool = False
    """Whether it chooses one penalty, and nothing else, by our own cross-validation."""
    degree: int = 0
    """The power of a column's standard deviation in a tuned penalty, and 0 for any other."""


_UNPENALISED = Properties(fit=lambda problem, tuning: unpenalised(problem), is_unpenalised=True)
BUILT_IN = {
    "ols": _UNPENALISED,
    "glm": _UNPENALISED,
    "lasso": Properties(
        fit=lambda problem, tuning: lasso(problem),
        fit_batch=scaled_lassos,
        selects=True,
        is_scaled=True,
    ),
    "lasso_cv": Properties(
        fit=lambda problem, tuning: lasso(problem, "cv", tuning),
        selects=True,
        is_cross_validated=True,
        degree=1,
    ),
    "lasso_post": Properties(
        fit=lambda problem, tuning: refitted(problem, lasso(problem)), selects=True, is_scaled=True
    ),
    "ridge": Properties(
        fit=lambda problem, tuning: ridge(problem, "cv", tuning),
        is_dense=True,
        is_cross_validated=True,
        degree=2,
    ),
    "elastic_net": Properties(
        fit=lambda problem, tuning: elastic_net(problem, "cv", tuning),
        selects=True,
        is_dense=True,
        degree=2,
    ),
    "glmnet": Properties(fit=glmnet_lasso, selects=True, degree=1),
}
NAMES = ("auto", *BUILT_IN)


def properties_of(name: str, is_built_in: bool) -> Properties:
    """Return a built-in learner's properties, or the defaults for a user's, whatever its name."""
    known = BUILT_IN.get(name) if is_built_in else None
    return known or Properties()


@dataclass(frozen=True, eq=False)
class Training:
    """The data and the settings for one fit of an outcome model.

    Each of the `parts` has an intercept of its own, and `y` stacks their outcomes.
    """

    parts: Sequence[Covariates]
    y: Array
    seed: int
    penalty_factor: Array | None = None
    centre: bool = False
    """Whether a user's learner should get the outcome centred, so that no intercept can sway it."""
    levels: TwoLevels | None = None
    known_penalty: float | None = None
    observed: Array | None = None
    """Each column's share of cells that were not filled, or None if none were."""

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.seed, known=self.known_penalty)

    def problem(self, family: Family, degree: int = 0) -> Problem:
        """Filled cells shrink a column's spread, and with it a penalty of this `degree`.

        So that penalty is restored to what the observed cells alone would give.
        """
        blocks, offset = [part.rows for part in self.parts], stacked_offsets(self.parts)
        factors = self.penalty_factor
        if self.observed is not None and degree:
            factors = (1 if factors is None else factors) / self.observed ** (degree / 2)
        return Problem.regression(blocks, self.y, factors, family, offset)


def pooled_observed(by_source: Sequence[Training]) -> Array | None:
    """Return the columns' shares of observed cells in all the sources together."""
    shares = [training.observed for training in by_source if training.observed is not None]
    return np.average(shares, 0, [len(training.y) for training in by_source]) if shares else None


@dataclass(frozen=True, eq=False)
class OutcomeLearner:
    """A `learner` together with its family."""

    spec: Learner
    family: Family

    @classmethod
    def of(cls, spec: Learner, family: Family | None) -> "OutcomeLearner":
        """Pair the learner with `family`, or if that is None with the family that it implies."""
        is_binomial = is_classifier(spec)
        if is_binomial and family not in (None, BINOMIAL):
            raise DrolValueError(
                f"`learner` is {name_of(spec)}, which is for the binomial family, but "
                f"`family` is {family.name!r}. Leave one of them out."
            )
        return cls(spec, BINOMIAL if is_binomial else family or GAUSSIAN)

    @property
    def name(self) -> str:
        return name_of(self.spec)

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.spec, str)

    @property
    def properties(self) -> Properties:
        return properties_of(self.name, self.is_built_in)

    @property
    def is_batched(self) -> bool:
        return self.properties.fit_batch is not None and self.family.is_linear

    @property
    def can_pool_partially(self) -> bool:
        """A user's learner must then fit residuals, of either sign."""
        takes_residuals = self.family.is_linear and not needs_positive_outcomes(self.spec)
        return self.is_built_in or (takes_residuals and frozen_step(self.spec, -1) is None)

    @property
    def for_deviations(self) -> "OutcomeLearner":
        """The learner of a source's deviation from the pooled model.

        Small sources are usually separable, so outside the Gaussian family it needs a penalty.
        """
        keeps_its_own = self.family.is_linear or self.properties.is_dense
        return self if keeps_its_own else replace(self, spec="lasso")

    def if_ample(self, fewest_rows: float, width: int) -> "OutcomeLearner":
        """Return the learner, with "auto" replaced by the unpenalised fit if the rows are many."""
        if self.spec != "auto" or fewest_rows < OLS_ROWS_PER_COLUMN * width:
            return self
        return replace(self, spec=unpenalised_name(self.family))

    def best_for(self, trainings: Sequence[Training], may_be_unpenalised: bool) -> "OutcomeLearner":
        """Return the learner, with "auto" replaced by the one that predicts these rows best."""
        if self.spec != "auto":
            return self
        problems = [training.problem(self.family) for training in trainings]
        return replace(self, spec=_best_learner(problems, may_be_unpenalised, trainings[0].seed))

    def require_suited(self, source: Source) -> None:
        is_own_family = OutcomeLearner.of(self.spec, None).family is self.family
        model = self.name if is_own_family else f"family={self.family.name!r}"
        require_admitted(
            self.family, as_counts(source).y, source.levels, model, f"source {source.name!r}"
        )
        has_exposure = source.x.sampling.exposure is not None
        if (has_exposure or source.x.offset is not None) and has_exposure != self.family.is_count:
            raise DrolValueError("An offset needs one link, so all models must have one `family`.")
        if source.x.offset is not None and not (self.is_built_in or self.family.is_linear):
            raise DrolValueError(
                f"An offset is part of the linear predictor, and {self.name} cannot take one. Use "
                "a built-in `learner`, make the offset a term of the formula, or use it as the "
                "`benchmark`."
            )

    def fit(self, trainings: Sequence[Training]) -> list[Model]:
        """Without columns, every learner fits the mean."""
        properties = (
            self.properties if trainings and trainings[0].parts[0].rows.width else _UNPENALISED
        )
        if properties.fit is None:
            return [self._fit_users(training) for training in trainings]
        problems = [training.problem(self.family, properties.degree) for training in trainings]
        if properties.fit_batch is not None and self.is_batched:
            return [*properties.fit_batch(problems)]
        return [
            finite_fit(partial(properties.fit, tuning=training.tuning), problem)
            for training, problem in zip(trainings, problems, strict=True)
        ]

    def _fit_users(self, training: Training) -> Model:
        if training.penalty_factor is not None:
            raise DrolValueError(f"`unpenalized` is for the built-in learners, not {self.name}.")
        parts, problem = training.parts, training.problem(self.family)
        if self.family.is_degenerate(training.y):
            return constant_model(problem)
        x = parts[0] if len(parts) == 1 else stacked(parts)
        if not (training.centre and self.can_pool_partially):
            return self._call(x, problem.response, training)
        # Give the parts one mean outcome. If the model proves linear, centre their columns too.
        sizes, width = [len(part) for part in parts], x.rows.width
        means, response = np.repeat(problem.scaling.means, sizes), problem.response
        level = 0.0 if takes_any_outcome(self.spec) else problem.mean_response
        y = response + (level - means) if level == 0 or len(parts) > 1 else response
        if level and response.min() >= 0 > y.min():  # the learner may need a positive outcome
            y = response * level / np.where(means > 0, means, 1)
        model = simplest(self._call(x, y, training), width)
        if len(parts) > 1 and is_linear(model):
            columns = problem.columns
            shifts = np.repeat(columns.centres - columns.moments.mean, sizes, axis=0)
            within = Rows(x.rows.columns(np.arange(width)) - shifts, all_sampling=x.sampling)
            model = simplest(self._call(replace(x, rows=within), y, training), width)
        return moved(model, problem.mean_response - level, self.family)

    def _call(self, x: Covariates, y: Array, training: Training) -> Model:
        spec: Any = self.spec
        if not is_estimator(spec):
            weighted = with_weights(spec, sample_weight=x.sampling.weights)
            model = checked_model(spec(x.rows.copy(), y.copy(), **weighted))
            # The function was given 0 and 1. Other classes show a model that was fitted before.
            is_coded = set(getattr(model, "classes_", ())) <= {0, 1}
            return as_mean_model(model, None if is_coded else training.levels)
        if not is_classifier(spec):
            return fit_estimator(spec, x, y, training.seed)
        # A frozen classifier keeps the classes that the user fitted it to, so y is given in those.
        by_code = np.array([0, 1])
        if (classes := frozen_classes(spec)) is not None:
            codes = (training.levels or ZERO_AND_ONE).codes(classes, "The frozen classifier")
            by_code = np.asarray(classes)[np.argsort(codes)]
        classifier = fit_estimator(spec, x, by_code[y.astype(int)], training.seed)
        return Probability(classifier, 1.0 * (np.sort(by_code) == by_code[1]))


def check_learner(spec: Any, family: Family | None, borrow: bool) -> None:
    if isinstance(spec, str) and spec.startswith("logistic"):
        raise DrolValueError(
            f"There is no `learner` {spec!r}. Write family='binomial', with one of the learners "
            f"{listing(NAMES, len(NAMES))}."
        )
    method = "predict_proba" if is_classifier(spec) else "predict"
    check_spec(spec, "learner", NAMES, method, "(x, y) -> model")
    if spec == "glmnet":
        require_glmnet("learner")
    learner = OutcomeLearner.of(spec, family)
    kind = kind_of(spec) if is_estimator(spec) else None
    if kind not in ("regressor", "classifier", None):
        raise DrolTypeError(
            f"`learner` must be a regressor or a classifier, not {learner.name}, which is a "
            f"{str(kind).replace('_', ' ')}."
        )
    if borrow and not learner.can_pool_partially:
        raise DrolValueError(
            f"`borrow` fits each source with the pooled model as an offset, which {learner.name} "
            "cannot take. Use a built-in `learner`, with the `family` of the outcome."
        )


# The default learner where rows are few: whichever of three has the least held-out error.
#
# The scaled Lasso suits a sparse signal, and shrinks a dense one away. Ridge suits a dense signal.
# The unpenalised fit suits a strong one, if it exists. The errors leave out one row or cluster at a
# time, and so need no random folds.

_FEWEST_CLUSTERS = 4  # so that ridge can choose its penalty within any training set
_CHEAP_RANK = 100  # above this, ridge's decomposition costs more than the Lasso's whole fit
_HELD_OUT = 5  # one cluster in so many
_CLEAR = 2.0  # standard errors


def _best_learner(problems: Sequence[Problem], may_be_unpenalised: bool, seed: int) -> str:
    """Name the built-in learner whose held-out deviance, summed over the problems, is least."""
    if min(problem.columns.sampling.count for problem in problems) < _FEWEST_CLUSTERS:
        return "lasso"
    informative = filter(None, map(without_degenerate_blocks, problems))
    try:
        return _best([problem.for_tuning for problem in informative], may_be_unpenalised, seed)
    except SeparationError:  # by the unpenalised columns, after which every learner is the Lasso
        return "lasso"


def _best(problems: Sequence[Problem], may_be_unpenalised: bool, seed: int) -> str:
    problems = [problem for problem in problems if problem.largest_null_score > NO_SIGNAL]
    if not problems:
        return "lasso"
    sizes = np.array([len(problem.columns) for problem in problems])
    is_dear = min(sizes.max(), problems[0].columns.width) > _CHEAP_RANK
    if is_dear and _lasso_wins_one_split(problems, sizes, seed):
        return "lasso"

    of_lasso = sizes @ list(map(_left_out_deviance, problems, scaled_lassos(problems)))
    spectra = (Spectrum.of(with_alpha(problem, 0)) for problem in problems)
    of_ridge = sizes @ [left_out_curve(spectrum).mean.min() for spectrum in spectra]
    if of_lasso <= of_ridge:
        return "lasso"
    if may_be_unpenalised:
        with suppress(SeparationError):
            fits = map(unpenalised, problems)
            if sizes @ list(map(_left_out_deviance, problems, fits)) < of_ridge:
                return unpenalised_name(problems[0].family)
    return "ridge"


def _lasso_wins_one_split(problems: Sequence[Problem], sizes: Array, seed: int) -> bool:
    """Whether the Lasso clearly beats an approximate ridge on a fifth of the rows."""
    folds = []
    for problem in problems:
        sampling = problem.columns.sampling
        labels = random_folds(sampling, min(_HELD_OUT, sampling.count), seed).clip(max=1)
        if not can_cross_validate(problem, labels):
            return False
        folds.append(held_out_folds(problem, labels)[0])
    gains, variances = [], []
    for fold, model in zip(folds, scaled_lassos([fold.training for fold in folds]), strict=True):
        training, shares = fold.training, fold.shares
        which, theta = _standardised(training, model)
        of_lasso = fold.deviances(training.path(np.zeros(1), which, theta[None]))
        grid = penalty_grid(with_alpha(training, 0))[COARSE]
        of_ridge = fold.deviances(approximate_ridge(training, grid))
        by_row = of_ridge[:, np.argmin(shares @ of_ridge)] - of_lasso[:, 0]
        gains.append(shares @ by_row)
        variances.append(shares**2 @ (by_row - gains[-1]) ** 2)
    return bool(sizes @ gains > _CLEAR * np.sqrt(sizes**2 @ variances))


def _left_out_deviance(problem: Problem, model: LinearModel) -> float:
    """Return the mean deviance of a Lasso or an unpenalised fit, with each cluster left out."""
    columns, (which, theta) = problem.columns, _standardised(problem, model)
    selected = problem.on(which)
    link = selected.link(theta)
    if problem.family.is_linear:  # the blocks' own intercepts have leverage too
        blocks = np.repeat(np.eye(len(columns.blocks)), [*map(len, columns.blocks)], axis=0)
        selected = replace(selected, design=np.hstack([blocks, selected.design[:, 1:]]))
    no_ridge = np.zeros(selected.design.shape[1])
    deviances = left_out_deviances(selected, link, no_ridge, columns.sampling)
    return float(columns.shares @ deviances) * problem.unit**2


def _standardised(problem: Problem, model: LinearModel) -> tuple[Array, Array]:
    """Return the columns that a model of this problem uses, and the solver's θ on them."""
    moments, which = problem.columns.moments, np.flatnonzero(model.coef)
    at_mean = model.intercept + model.coef @ moments.mean - problem.mean_response
    return which, np.append(at_mean, (model.coef * moments.scale)[which]) / problem.unit
