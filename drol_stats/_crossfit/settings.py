"""The options of a fit, checked once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from numbers import Number
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._crossfit.benchmark import check_benchmark
from drol_stats._crossfit.centring import Centring
from drol_stats._errors import DrolValueError
from drol_stats._families import GAUSSIAN, POISSON, Family, common_family
from drol_stats._inputs import options
from drol_stats._inputs.outcomes import as_family
from drol_stats._inputs.sources import Covariates, shared_or_by_source
from drol_stats._learners.outcome import OutcomeLearner, check_learner
from drol_stats._learners.plugins import needs_positive_outcomes
from drol_stats._learners.ratio import Ratio, check_ratio
from drol_stats._parallel import Runner
from drol_stats._priors.sets import Prior, depends_on_gamma, region_of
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
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import LOSSES, optimum


class Stage(Enum):
    """The parts of a fit. Each option declares those whose results it changes directly."""

    FOLDS = auto()
    POOLED_MODELS = auto()
    SOURCE_MODELS = auto()
    RATIOS = auto()
    GAMMA = auto()
    """The corrections, and the models' predictions on the target."""
    WEIGHTS = auto()

    @property
    def options(self) -> tuple[str, ...]:
        return tuple(f.name for f in fields(Settings) if self in f.metadata["stages"])


_MODELS = (Stage.POOLED_MODELS, Stage.SOURCE_MODELS)


def _option(default: Any, *stages: Stage) -> Any:
    return field(default=default, metadata={"stages": stages})


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The options of a fit, which `drol_fit` describes. They are checked on construction."""

    loss: Loss = _option("reward", Stage.WEIGHTS)
    prior: Prior | None = _option(None, Stage.WEIGHTS)
    benchmark: BenchmarkRule = _option(None, Stage.GAMMA)
    family: FamilyName | None = _option(None, *_MODELS)
    learner: Learner | PerSource[Learner] = _option("auto", *_MODELS)
    ratio: Ratio | PerSource[Ratio] = _option("auto", Stage.RATIOS)
    correction: Correction = _option("onestep", Stage.WEIGHTS)
    folds: int | str | PerSource[ArrayLike] = _option(5, Stage.FOLDS)
    repeats: int = _option(1, Stage.FOLDS)
    refit: bool = _option(True, Stage.GAMMA)
    normalize_ratio: bool = _option(True, Stage.RATIOS)
    demean: bool | None = _option(None, Stage.GAMMA)
    target_mean: float | None = _option(None, Stage.GAMMA)
    borrow: Borrow = _option(False, Stage.SOURCE_MODELS)
    unpenalized: str | int | Sequence[str | int] | None = _option(None, *_MODELS)
    seed: int = _option(0, Stage.FOLDS, *_MODELS, Stage.RATIOS)
    n_jobs: int | None = _option(None)
    progress: Progress = _option("auto")
    automatic: frozenset[str] = _option(frozenset())
    """The options that were None until `with_defaults` settled them. This is no option itself."""

    def __post_init__(self) -> None:
        options.choice(self.loss, "loss", LOSSES)
        options.choice(self.correction, "correction", get_args(Correction))
        check_benchmark(self.benchmark)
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
    def centring(self) -> Centring:
        return Centring(bool(self.demean))

    @property
    def pools_partially(self) -> bool:
        return bool(self.borrow) and self.borrow != "complete"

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
        if stated is None and not known["is_built_in"] and family is not POISSON:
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


def stages_of(names: Collection[str]) -> set[Stage]:
    """The stages that these options affect."""
    return {stage for stage in Stage if not set(stage.options).isdisjoint(names)}


def suggested_family(sampling: Sampling) -> Family | None:
    """Return the Poisson family if the rows have been read as rates, and otherwise None."""
    return None if sampling.exposure is None else POISSON


def agree(one: Settings, other: Settings, stages: Collection[Stage]) -> bool:
    """Whether all the options of these stages are known to be equal."""
    names = (name for stage in stages for name in stage.options)
    return all(options.same(getattr(one, name), getattr(other, name)) for name in names)


def each_of(option: Any) -> list[Any]:
    """The values of an option that may be given by source."""
    if isinstance(option, Mapping):
        return list(option.values())
    return list(option) if isinstance(option, list | tuple) else [option]
