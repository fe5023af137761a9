"""The options of a fit, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._crossfit.benchmark import as_benchmark
from drol_stats._errors import DrolValueError
from drol_stats._inputs import options
from drol_stats._inputs.sources import Covariates, shared_or_by_source
from drol_stats._learners.outcome import check_learner
from drol_stats._learners.ratio import Ratio, check_ratio
from drol_stats._parallel import Runner
from drol_stats._priors.sets import Prior, depends_on_gamma, region_of
from drol_stats._types import (
    Array,
    BenchmarkRule,
    Borrow,
    Correction,
    Learner,
    Loss,
    Names,
    PerSource,
    Progress,
)
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import LOSSES, optimum


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """`drol_fit` describes the fields. Making one checks them."""

    loss: Loss = "reward"
    prior: Prior | None = None
    benchmark: BenchmarkRule = None
    learner: Learner | PerSource[Learner] = "auto"
    ratio: Ratio | PerSource[Ratio] = "auto"
    correction: Correction = "onestep"
    folds: int | str | PerSource[ArrayLike] = 5
    repeats: int = 1
    refit: bool = True
    normalize_ratio: bool = True
    demean: bool = False
    target_mean: float | None = None
    borrow: Borrow = False
    unpenalized: str | int | Sequence[str | int] | None = None
    seed: int = 0
    n_jobs: int | None = None
    progress: Progress = "auto"

    def __post_init__(self) -> None:
        options.choice(self.loss, "loss", LOSSES)
        options.choice(self.correction, "correction", get_args(Correction))
        as_benchmark(self.benchmark, 0.0)
        for spec in each_of(self.learner):
            check_learner(spec, options.flag_or(self.borrow, "borrow", "shared"))
        for spec in each_of(self.ratio):
            check_ratio(spec)
        options.whole_number(self.repeats, "repeats")
        options.flag(self.refit, "refit")
        options.flag(self.normalize_ratio, "normalize_ratio")
        options.flag(self.demean, "demean")
        if self.target_mean is not None:
            options.number(self.target_mean, "target_mean")
            if not self.demean:
                raise DrolValueError(
                    "`target_mean` sets the level that `demean` leaves open, so it needs "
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

    def learners(self, names: Names) -> list[Learner]:
        return shared_or_by_source(self.learner, names, "learner")

    def ratios(self, names: Names) -> list[Ratio]:
        return shared_or_by_source(self.ratio, names, "ratio")

    def factors(self, x: Covariates) -> Array | None:
        """The penalty factors of these columns."""
        free = x.positions(self.unpenalized, "unpenalized")
        return 1.0 - np.isin(np.arange(x.rows.width), free) if free else None

    def check_for(self, names: Names) -> None:
        """Check what depends on the sources' names, before the long work starts."""
        self.ratios(names)
        if depends_on_gamma(self.prior):
            return
        region = region_of(self.prior, names, None)
        if not region.is_simplex:  # solving for any Γ shows whether the loss takes this prior
            any_gamma, any_noise = Geometry.of(np.eye(len(names))), np.ones(len(names))
            optimum(self.loss, any_gamma, region, any_noise, ties=False)


def each_of(option: Any) -> list[Any]:
    """The values of an option that may be given by source."""
    if isinstance(option, Mapping):
        return list(option.values())
    return list(option) if isinstance(option, list | tuple) else [option]
