"""The outcome families. Each is one `Family`, which holds all that depends on the family.

A family gives the mean μ of y from a linear predictor η, which includes any offset. Its link is
the canonical one, so a row's loss has the gradient μ − y in η, and its curvature is the variance.
Every real η must give a mean, which rules out the gamma and the negative binomial.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from drol_stats._sampling import Sampling
from drol_stats._types import Array

_MOST_STEPS = 100
_SETTLED = 1e-7  # Newton's method stops after so small a step, which leaves about its square
_BLOCK_CELLS = 2**16  # a block of this many doubles stays in the processor's cache
_ROUNDING = 1e-13  # the rounding error of a linear predictor
_LARGEST_LOG = 300.0  # a mean beyond this is refused as infinite, and need not overflow first
_FEW = 500
_MARGIN = 1e-10  # how far inside its range a mean is kept, so that its link is finite


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    name: str
    mean: Callable[[Any], Any]
    """The inverse link, from η to μ."""
    link: Callable[[Any], Any]
    """The link, from μ to η. At an end of the range it is infinite, and raises no error."""
    variance: Callable[[Array], Array]
    """The variance function V(μ), which is also dμ / dη."""
    variance_slope: Callable[[Array], Array]
    """Its derivative V'(μ)."""
    deviance: Callable[[Array, Array], Array]
    """The unit deviance: twice the loss of y at η, minus its minimum over η."""
    draw: Callable[[np.random.Generator, Array], Array] | None = None
    """A function that draws outcomes with given means; None unless they fix the distribution."""
    is_linear: bool = False
    """Whether the link is the identity. Only then may an outcome be centred for a learner."""
    lower: float = -np.inf
    upper: float = np.inf
    """The range of the mean."""
    admits: Callable[[Array], Array] = np.isfinite
    """A function that tells, for each value, whether it is a valid outcome."""
    outcomes: str = "numeric"
    """A description of the valid outcomes, for messages."""
    has_event: bool = False
    """Whether the mean is the probability of an event, so that two labels can be the outcome.

    The variance is then known, and a fit that is nearly separated is not trusted.
    """
    is_count: bool = False
    """Whether the link is the logarithm. An offset is then an exposure, which weights the rates."""
    models: str = "linear"
    """The name of the family's regression, such as "logistic"."""
    coefficients: str = "coefficients"
    """What a linear predictor's coefficients are called."""
    squared_error: str = "mean squared error"
    method_names: Mapping[str, str] = field(default_factory=dict)
    """The family's own names for a model's `method`."""
    glmnet_class: str
    """The class of the package glmstar that learner="glmnet" fits."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)

    def clipped(self, means: Array) -> Array:
        return means if self.is_linear else means.clip(self.lower, self.upper)

    def is_degenerate(self, y: Array) -> bool:
        """Whether all the outcomes lie at one end of the range, where η is infinite."""
        return bool(y.max() <= self.lower or y.min() >= self.upper)

    def on_top_of(self, constant: float, offset: Array | None, count: int) -> Array:
        """Return the means g⁻¹(g(constant) + offset) of `count` rows, where g is the link."""
        if offset is None:
            return np.full(count, constant)
        with np.errstate(divide="ignore"):
            return self.mean(self.link(constant) + offset)

    def best_constant(self, y: Array, sampling: Sampling, offset: Array | None) -> float:
        """Return the null model's fitted mean at an offset of 0, which is ȳ with no offset."""
        if offset is None or self.is_degenerate(y):
            return float(sampling.mean(y))
        if self.is_linear:
            return float(sampling.mean(y - offset))
        return float(self.mean(self.intercepts(y, sampling.shares, offset))[0])

    def sensitivity(self, constant: float, means: Array) -> Array:
        """Return dμ / d constant = V(μ) / V(constant), for the `means` μ from `on_top_of`."""
        at_constant = self.variance(np.array(constant))
        return self.variance(means) / at_constant if at_constant > 0 else np.ones(len(means))

    def shifts_to(self, goal: float, eta: Array, sampling: Sampling) -> Any:
        """Return the c for which g⁻¹(η + c) has the mean `goal`, for each column of `eta`."""
        if self.is_linear:
            return goal - sampling.mean(eta)
        columns = eta.reshape(len(eta), -1)
        if columns.shape[1] > 1 and columns.size > _BLOCK_CELLS:
            blocks = np.array_split(columns, 2, axis=1)
            return np.hstack([self.shifts_to(goal, block, sampling) for block in blocks])

        def moments(shifts: Array) -> tuple[Array, Array]:
            means = self.mean(columns + shifts)
            return sampling.mean(means), sampling.mean(self.variance(means))

        goals = np.full(columns.shape[1], goal)
        start = np.nan_to_num(self.link(goals) - sampling.mean(columns), posinf=0, neginf=0)
        return self._solved(goals, moments, start).reshape(eta.shape[1:])[()]

    def with_intercept_of(self, y: Array, means: Array, sampling: Sampling) -> Array:
        """Refit the intercept of some predicted `means`, or of each column of them, to `y`."""
        if self.is_degenerate(y):
            return np.full(means.shape, y[0])
        eta = self.link_of(means)
        return self.mean(eta + self.shifts_to(sampling.mean(y), eta, sampling))

    def link_of(self, means: Array) -> Array:
        """Return the link of some means, which are first kept strictly inside their range."""
        return means if self.is_linear else self.link(self.inside(means))

    def intercepts(self, y: Array, shares: Array, eta: Array, starts: Any = (0,)) -> Array:
        """Return each block's intercept a, for which g⁻¹(η + a) and y have one weighted mean.

        The blocks begin at `starts`.
        """
        sizes = np.diff(starts, append=len(y))
        totals = np.add.reduceat(shares, starts)

        def block_means(values: Array) -> Array:
            return np.add.reduceat(shares * values, starts) / totals

        def moments(shifts: Array) -> tuple[Array, Array]:
            means = self.mean(eta + np.repeat(shifts, sizes))
            return block_means(means), block_means(self.variance(means))

        return self._solved(block_means(y), moments, np.zeros(len(sizes)))

    def _solved(
        self, goals: Array, moments: Callable[[Array], tuple[Array, Array]], start: Array
    ) -> Array:
        """Return the shifts of η that give the means `goals`. `moments` has those of μ and V(μ).

        Newton's method solves link(mean μ) = link(goal), which is linear in the shift or nearly so.
        A step of up to the gap itself never overshoots.
        """
        goal, found = self.link(goals), start
        open_range = np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf)
        for _ in range(_MOST_STEPS):
            average, variance = moments(found)
            average = average.clip(*open_range)
            gap = goal - self.link(average)
            slope = variance / self.variance(average)
            longest = np.maximum(np.abs(gap), 1)
            step = (gap / np.fmax(slope, _ROUNDING)).clip(-longest, longest)
            step[np.abs(gap) < _ROUNDING] = 0
            found += step
            if np.abs(step).max() < _SETTLED:
                break
        return found

    def inside(self, means: Array) -> Array:
        """Return the means, clipped strictly inside their range so that their link is finite."""
        unit = min(float(means.max(initial=0)), 1.0) or 1.0  # rates may all be tiny
        return means.clip(self.lower + _MARGIN * unit, self.upper - _MARGIN)


def _identity(values: Any) -> Any:
    return values


def _expit(eta: Any) -> Any:
    """Return 1 / (1 + exp(−η)), for many η in a third of the time of SciPy's `expit`."""
    if np.size(eta) < _FEW:
        return special.expit(eta)
    values = np.negative(eta, dtype=float)
    with np.errstate(over="ignore"):
        np.exp(values, out=values)
    values += 1
    return np.reciprocal(values, out=values)


def _binomial_deviance(y: Array, eta: Array) -> Array:
    against = (1 - 2 * y) * eta  # the log-odds of the label that was not seen
    return 2 * (np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against))))


def _exp(eta: Any) -> Any:
    return np.exp(np.minimum(eta, _LARGEST_LOG))


def _poisson_deviance(y: Array, eta: Array) -> Array:
    return 2 * (special.xlogy(y, y) - y * eta - y + _exp(eta))


GAUSSIAN = Family(
    name="gaussian",
    mean=_identity,
    link=_identity,
    variance=np.ones_like,
    variance_slope=np.zeros_like,
    deviance=lambda y, eta: (y - eta) ** 2,
    is_linear=True,
    glmnet_class="GaussNet",
)
BINOMIAL = Family(
    name="binomial",
    mean=_expit,
    link=special.logit,
    variance=lambda mean: mean * (1 - mean),
    variance_slope=lambda mean: 1 - 2 * mean,
    deviance=_binomial_deviance,
    draw=lambda rng, means: rng.random(len(means)) < means,
    lower=0.0,
    upper=1.0,
    admits=lambda y: (y == 0) | (y == 1),
    outcomes="0 or 1, a logical, or a factor of two levels",
    has_event=True,
    models="logistic",
    coefficients="log-odds",
    squared_error="Brier score",
    method_names={"glm": "logistic", "lasso": "logistic_l1"},
    glmnet_class="LogNet",
)
POISSON = Family(
    name="poisson",
    mean=_exp,
    link=np.log,
    variance=_identity,
    variance_slope=np.ones_like,
    deviance=_poisson_deviance,
    draw=lambda rng, means: rng.poisson(means),
    lower=0.0,
    admits=lambda y: y >= 0,
    is_count=True,
    outcomes="a count, or another number that is not negative",
    models="Poisson",
    coefficients="log rate ratios",
    glmnet_class="FishNet",
)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}


def common_family(families: Iterable[Family]) -> Family:
    """Return the family that the models share, or the Gaussian, with no bounds, if they differ."""
    first, *others = families
    return first if all(other is first for other in others) else GAUSSIAN


def _named(name: str) -> Family:
    return FAMILIES[name]
