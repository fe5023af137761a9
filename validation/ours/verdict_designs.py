"""Populations whose sources are identical, or in conflict, and whose true rewards are known."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import drol_stats as ds

EXAMPLE = "the manual's example"
_MEANS: dict[str, Any] = {"binary": expit, "counts": np.exp}


@dataclass(frozen=True)
class Design:
    """Standard normal covariates, and noise of variance 1. `slopes` has a column per source."""

    sizes: Sequence[int]
    slopes: Any
    noise: str = "normal"
    """Or "t" (3 degrees of freedom). Or "binary" or "counts", with slopes on the link scale."""
    clusters: int | None = None
    """How many the sources share. Half the variance of covariates and noise is a cluster's."""
    shift: float | None = None
    """The sources' covariates have means of this standard deviation, and the call has a target."""
    options: dict[str, Any] = field(default_factory=dict)
    intercept: Any = 0.0
    """One for all the sources, or one each."""
    exposures: Sequence[float] | None = None
    """Each source's median exposure. Within a source, its logarithm has a variance of 1."""
    overdispersion: Any = 0.0
    """The variance of a gamma factor in each count's mean, for all the sources or for each."""

    @property
    def is_identical(self) -> bool:
        return not np.ptp(self.slopes, axis=1).any()

    def means(self, x: Any) -> Any:
        """E[y | x], with a column per source."""
        link = self.intercept + x @ self.slopes
        return _MEANS.get(self.noise, np.positive)(link)

    def moved_means(self, x: Any) -> Any:
        """The means once each source's intercept gives it the sources' average mean on `x`."""
        sizes = np.multiply(self.sizes, self.exposures or 1)
        goal = np.average(self.means(x).mean(axis=0), weights=sizes)
        mean = _MEANS.get(self.noise, np.positive)

        def moved(link: Any) -> Any:
            return mean(link + brentq(lambda c: mean(link + c).mean() - goal, -20, 20))

        return np.column_stack([moved(link) for link in (x @ self.slopes).T])

    def outcome_variance(self, x: Any) -> float:
        """Within a moved source, on average. For counts it is that of a unit of exposure."""
        means = self.moved_means(x)
        noise = {"binary": np.mean(means * (1 - means)), "counts": means.mean()}.get(self.noise, 1)
        return float(means.var(axis=0).mean() + noise)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """The labelled rows, with any `cluster` and `exposure`."""
        width = len(self.slopes)
        of_clusters = rng.standard_normal((self.clusters or 1, width + 1))
        parts = []
        for source, n in enumerate(self.sizes):
            x = rng.standard_normal((n, width))
            noise = rng.standard_t(3, n) / np.sqrt(3) if self.noise == "t" else rng.normal(size=n)
            roles: dict[str, Any] = {"source": source}
            if self.clusters:
                roles["cluster"] = labels = np.arange(n) % self.clusters
                x = (x + of_clusters[labels, 1:]) / np.sqrt(2)
                noise = (noise + of_clusters[labels, 0]) / np.sqrt(2)
            if self.shift:
                x = x + self.shift * rng.standard_normal(width)
            mean = self.means(x)[:, source]
            if self.exposures:
                roles["exposure"] = self.exposures[source] * rng.lognormal(size=n)
                mean = mean * roles["exposure"]
            if variance := np.broadcast_to(self.overdispersion, len(self.sizes))[source]:
                mean = mean * rng.gamma(1 / variance, variance, n)
            y = rng.poisson(mean) if self.noise == "counts" else mean + noise
            y = rng.binomial(1, mean) if self.noise == "binary" else y
            parts.append(as_frame(x).assign(y=y, **roles))
        return pd.concat(parts, ignore_index=True)

    def search(self, rng: np.random.Generator, seed: int) -> ds.DrolCV:
        """Run the default search on a sample."""
        data, options = self.sample(rng), dict(self.options)
        target = as_frame(rng.standard_normal((300, len(self.slopes)))) if self.shift else None
        formula = "y ~ . - exposure + offset(log(exposure))" if self.exposures else "y ~ ."
        if self.clusters:
            options["cluster"] = "cluster"
        if self.noise == "counts" and not self.exposures:
            options["family"] = "poisson"
        return ds.cv_drol(formula, data, "source", target, seed=seed, **options)


def as_frame(x: Any) -> pd.DataFrame:
    return pd.DataFrame(x).add_prefix("x")


def _design(sizes: Any, shared: Any, opposed: int = 0, by: float = 0.0, **more: Any) -> Design:
    """The last `opposed` sources have a first slope that is lower `by` so much."""
    slopes = np.tile(np.array(shared, float)[:, None], len(sizes))
    slopes[0, len(sizes) - opposed :] -= by
    return Design(list(sizes), slopes, **more)


_FIVE, _ODDS, _RATES = [0.5, 0.5, 0.3, 0, 0], [1, 0.6, -0.4, 0], [0.4, 0.3, -0.2, 0]
_EXPOSED: dict[str, Any] = {"noise": "counts", "exposures": [30, 10, 0.5, 3]}
DESIGNS = {
    "3 × 400": _design([400] * 3, [*_FIVE, 0.1]),
    "3 × 150, sparse in 120 columns": _design([150] * 3, np.r_[[0.4] * 8, [0] * 112]),
    "5 × 80, dense in 20 columns": _design([80] * 5, [0.2] * 20),
    "6 × 120, shared clusters, t noise": _design([120] * 6, _FIVE, noise="t", clusters=60),
    "30 × 25, 0/1 outcome": _design([25] * 30, [1, -0.6, 0], noise="binary"),
    "50 of 10 to 80 rows": _design(np.geomspace(10, 80, 50).astype(int), _FIVE),
    "100 × 15": _design([15] * 100, [0.6, 0.2, 0]),
    "4 × 250, one a little opposed": _design([250] * 4, _FIVE, 1, 0.5),
    "4 × 250, one opposed": _design([250] * 4, _FIVE, 1, 0.8),
    "4 × 250, one far opposed": _design([250] * 4, _FIVE, 1, 1.2),
    "45 × 40, nine far opposed": _design([40] * 45, _FIVE, 9, 1.2),
    EXAMPLE: Design(
        [1500, 500, 500],
        np.asarray(ds.datasets.dense_linear(heterogeneity=2).source_coef),
        options={"learner": "ols"},
    ),
    "40 × 30, shifted from a target": _design([30] * 40, [0.3, 0.2, 0], shift=0.7),
    "16 of 20 to 200 rows, 4% events": _design(
        np.geomspace(20, 200, 16).astype(int), [0.8, 0.5, -0.4, 0], noise="binary", intercept=-3.6
    ),
    "4 × 300, own intercepts": _design([300] * 4, _FIVE, intercept=np.array([0, 1, -2, 5])),
    "3 × 800, 0/1, own intercepts": _design(
        [800] * 3, _ODDS, noise="binary", intercept=np.array([0, 0.3, -3])
    ),
    "10 × 120, 0/1, own intercepts": _design(
        [120] * 10, _ODDS, noise="binary", intercept=np.linspace(-3.5, 1.5, 10)
    ),
    "3 × 600, 0/1, own intercepts, shifted": _design(
        [600] * 3, _ODDS, noise="binary", intercept=np.array([1, -1, -2.5]), shift=0.4
    ),
    "4 × 250, counts, own intercepts": _design(
        [250] * 4, _RATES, noise="counts", intercept=np.array([-1.5, 0, 2, 2])
    ),
    "4 × 250, own intercepts and exposures": _design(
        [250] * 4, _RATES, intercept=np.array([0, -1, 0.5, 0]), **_EXPOSED
    ),
    "4 × 250, own exposures and dispersions": _design(
        [250] * 4, _RATES, overdispersion=[0, 1, 0, 0.3], **_EXPOSED
    ),
    "4 × 400, 0/1, own intercepts, one opposed": _design(
        [400] * 4, _ODDS, 1, 1.6, noise="binary", intercept=np.array([0, -2, 1, -1])
    ),
    "4 × 250, own exposures, one opposed": _design(
        [250] * 4, _RATES, 1, 0.6, overdispersion=0.2, **_EXPOSED
    ),
}
