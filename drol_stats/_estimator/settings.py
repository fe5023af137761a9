"""The options of a fit, checked once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Number
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._data import options
from drol_stats._data.outcomes import as_family
from drol_stats._data.sources import Covariates, shared_or_by_source
from drol_stats._estimator.benchmark import as_benchmark
from drol_stats._families import GAUSSIAN, POISSON, Family, common_family
from drol_stats._messages import DrolValueError
from drol_stats._models.learners import OutcomeLearner, check_learner
from drol_stats._models.users import needs_positive_outcomes
from drol_stats._parallel import Runner
from drol_stats._ratios.option import Ratio, check_ratio
from drol_stats._sampling import Sampling
from drol_stats._types import (
    Array,
    BenchmarkRule,
    Borrow,
    Correction,
    FamilyName,
    Learner,
    Loss,
    Names,
    PerSource,
    Progress,
)
from drol_stats._weights.losses import LOSSES, optimum
from drol_stats._weights.region import Geometry
from drol_stats._weights.sets import Prior, depends_on_gamma, region_of

FOLD_OPTIONS = ("folds", "repeats", "seed")
LEARNER_OPTIONS = ("family", "learner", "unpenalized", *FOLD_OPTIONS)
MODEL_OPTIONS = (*LEARNER_OPTIONS, "borrow", "demean", "refit")
"""The source models depend on these options, and on no others."""
RATIO_OPTIONS = ("ratio", "normalize_ratio", *FOLD_OPTIONS)
WEIGHT_OPTIONS = ("loss", "prior", "correction")
"""These options change only the last step, in which Γ̂ is put together and the weights solved."""
NUISANCE_OPTIONS = (*MODEL_OPTIONS, "ratio", "normalize_ratio", "benchmark", "target_mean")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The options of a fit, which `drol_fit` describes. They are checked on construction."""

    loss: Loss = "reward"
    prior: Prior | None = None
    benchmark: BenchmarkRule = None
    family: FamilyName | None = None
    learner: Learner | PerSource[Learner] = "auto"
    ratio: Ratio | PerSource[Ratio] = "auto"
    correction: Correction = "onestep"
    folds: int | str | PerSource[ArrayLike] = 5
    repeats: int = 1
    refit: bool = True
    normalize_ratio: bool = True
    demean: bool | None = None
    target_mean: float | None = None
    borrow: Borrow = False
    unpenalized: str | int | Sequence[str | int] | None = None
    seed: int = 0
    n_jobs: int | None = None
    progress: Progress = "auto"
    automatic: frozenset[str] = frozenset()
    """The options that were None until `with_defaults` settled them. This is no option itself."""

    def __post_init__(self) -> None:
        options.choice(self.loss, "loss", LOSSES)
        options.choice(self.correction, "correction", get_args(Correction))
        as_benchmark(self.benchmark, 0.0)
        options.flag_or(self.borrow, "borrow", "shared", "complete")
        for spec in each_of(self.learner):
            check_learner(spec, as_family(self.family), self.pools_partially)
        for spec in each_of(self.ratio):
            check_ratio(spec)
        options.whole_number(self.repeats, "repeats")
        options.flag(self.refit, "refit")
        options.flag(self.normalize_ratio, "normalize_ratio")
        if self.demean is not None:
            options.flag(self.demean, "demean")
        if self.target_mean is not None:
            options.number(self.target_mean, "target_mean")
            if self.demean is not None and not self.demean:
                raise DrolValueError(
                    "`target_mean` sets the mean that `demean` leaves open, so it needs "
                    "demean=True."
                )
        options.as_runner(self.n_jobs, self.progress)

    @property
    def runner(self) -> Runner:
        return Runner(self.n_jobs, self.progress)

    @property
    def corrected(self) -> bool:
        return self.correction != "none"

    @property
    def needs_fold_models(self) -> bool:
        return self.corrected or not self.refit or self.loss == "squared_error"

    @property
    def needs_frames(self) -> bool:
        """Whether a function of the user's may read the rows in the form that they were given."""
        given = self.benchmark, *each_of(self.ratio)
        return not all(isinstance(option, str | Number | None) for option in given)

    @property
    def is_pooled(self) -> bool:
        return bool(self.borrow)

    @property
    def pools_partially(self) -> bool:
        return bool(self.borrow) and self.borrow != "complete"

    @property
    def has_own_intercepts(self) -> bool:
        """Whether each source has an intercept of its own in a pooled model."""
        return bool(self.demean) or self.pools_partially

    @property
    def for_reading(self) -> dict[str, Any]:
        """What the reading of a frame must know of the learners."""
        specs, given = each_of(self.learner), as_family(self.family)
        is_built_in = all(isinstance(spec, str) for spec in specs)
        may_count = all(isinstance(spec, str) or needs_positive_outcomes(spec) for spec in specs)
        if given is None and not may_count:
            given = common_family(OutcomeLearner.of(spec, None).family for spec in specs)
        return {"family": given, "is_built_in": is_built_in}

    def with_defaults(self, family: Family | None, is_search: bool = False) -> "Settings":
        """Settle `family` and `demean` where they are None. The data suggest this `family`."""
        changes: dict[str, Any] = {}
        known = self.for_reading
        stated = known["family"]
        if stated is None and not known["is_built_in"] and not (family and family.is_count):
            stated = GAUSSIAN  # a regressor for positive outcomes takes exposures, and no more
        if stated is None and family is not None:
            changes["family"] = family.name
        if self.demean is None:
            is_linear = (stated or family or GAUSSIAN).is_linear
            changes["demean"] = self.default_demean(is_search or not is_linear)
        return replace(self, **changes, automatic=self.automatic.union(changes))

    def default_demean(self, if_plain: bool) -> bool:
        """`target_mean` needs `demean`. Otherwise only the reward with no benchmark may get it."""
        is_plain = self.loss == "reward" and self.benchmark is None
        return self.target_mean is not None or (is_plain and if_plain)

    def changed(self, **changes: Any) -> "Settings":
        """Return the settings with these changes, and with None for those that were automatic."""
        unsettled: dict[str, Any] = dict.fromkeys(self.automatic)
        return replace(self, **unsettled | changes, automatic=frozenset())

    def agrees_with(self, other: "Settings", names: Collection[str]) -> bool:
        """Whether these options are known to be equal in both."""
        return all(options.same(getattr(self, name), getattr(other, name)) for name in names)

    def learners(self, names: Names) -> list[OutcomeLearner]:
        specs = shared_or_by_source(self.learner, names, "learner")
        return [OutcomeLearner.of(spec, as_family(self.family)) for spec in specs]

    def family_of(self, names: Names) -> Family:
        return common_family(learner.family for learner in self.learners(names))

    def ratios(self, names: Names) -> list[Ratio]:
        return shared_or_by_source(self.ratio, names, "ratio")

    def factors(self, x: Covariates) -> Array | None:
        """Return the penalty factors: 0 for an unpenalised column, and 1 for the others.

        The result is None if every column is penalised.
        """
        free = x.positions(self.unpenalized, "unpenalized")
        return 1.0 - np.isin(np.arange(x.rows.width), free) if free else None

    def check_for(self, names: Names) -> None:
        """Check what depends on the sources' names, before the long work starts."""
        self.ratios(names)
        if not depends_on_gamma(self.prior):
            self.check_prior(names)

    def check_prior(self, names: Names) -> None:
        """Check that the uncertainty set suits these sources and the loss, by solving for Γ = I."""
        if self.prior is None:
            return
        any_gamma, any_noise = Geometry.of(np.eye(len(names))), np.ones(len(names))
        region = region_of(self.prior, names, any_gamma)
        if not region.is_simplex:
            optimum(self.loss, any_gamma, region, any_noise, ties=False)


OPTIONS = tuple(option.name for option in fields(Settings) if option.name != "automatic")


def suggested_family(sampling: Sampling) -> Family | None:
    """Return the Poisson family if the rows have been read as rates, and otherwise None."""
    return None if sampling.exposure is None else POISSON


def each_of(option: Any) -> list[Any]:
    """The values of an option that may be given by source."""
    if isinstance(option, Mapping):
        return list(option.values())
    return list(option) if isinstance(option, list | tuple) else [option]
