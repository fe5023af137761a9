"""Populations whose sources are identical, or in conflict, and whose true rewards are known."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit

import drol_stats as ds

EXAMPLE = "the manual's example"


@dataclass(frozen=True)
class Design:
    """Standard normal covariates, and noise of variance 1. `slopes` has a column per source."""

    sizes: Sequence[int]
    slopes: Any
    noise: str = "normal"
    """Or "t" (3 degrees of freedom), or "binary", for which the slopes are log-odds."""
    clusters: int | None = None
    """How many the sources share. Half the variance of covariates and noise is a cluster's."""
    shift: float | None = None
    """The sources' covariates have means of this standard deviation, and the call has a target."""
    options: dict[str, Any] = field(default_factory=lambda: {"demean": True})
    intercept: float = 0.0

    @property
    def is_identical(self) -> bool:
        return not np.ptp(self.slopes, axis=1).any()

    def means(self, x: Any) -> Any:
        """E[y | x], with a column per source."""
        link = self.intercept + x @ self.slopes
        return expit(link) if self.noise == "binary" else link

    def outcome_variance(self, x: Any) -> float:
        """Within a source, on average."""
        means = self.means(x)
        noise = np.mean(means * (1 - means)) if self.noise == "binary" else 1.0
        return float(means.var(axis=0).mean() + noise)

    def sample(self, rng: np.random.Generator) -> tuple[list[Any], list[Any], dict[str, Any]]:
        """The covariates, the outcomes, and the options of the call."""
        width = len(self.slopes)
        of_clusters = rng.standard_normal((self.clusters or 1, width + 1))
        xs, ys, labels = [], [], []
        for source, n in enumerate(self.sizes):
            x = rng.standard_normal((n, width))
            noise = rng.standard_t(3, n) / np.sqrt(3) if self.noise == "t" else rng.normal(size=n)
            if self.clusters:
                labels.append(np.arange(n) % self.clusters)
                x = (x + of_clusters[labels[-1], 1:]) / np.sqrt(2)
                noise = (noise + of_clusters[labels[-1], 0]) / np.sqrt(2)
            if self.shift:
                x = x + self.shift * rng.standard_normal(width)
            mean = self.means(x)[:, source]
            xs.append(x)
            ys.append(rng.binomial(1, mean) if self.noise == "binary" else mean + noise)
        return xs, ys, self.options | ({"cluster": labels} if labels else {})

    def target(self, rng: np.random.Generator) -> Any:
        return rng.standard_normal((300, len(self.slopes))) if self.shift else None


def _design(sizes: Any, shared: Any, opposed: int = 0, by: float = 0.0, **more: Any) -> Design:
    """The last `opposed` sources have a first slope that is lower `by` so much."""
    slopes = np.tile(np.array(shared, float)[:, None], len(sizes))
    slopes[0, len(sizes) - opposed :] -= by
    return Design(list(sizes), slopes, **more)


_FIVE = [0.5, 0.5, 0.3, 0, 0]
DESIGNS = {
    "3 × 400": _design([400] * 3, [*_FIVE, 0.1], options={}),
    "3 × 150, sparse in 120 columns": _design([150] * 3, np.r_[[0.4] * 8, [0] * 112], options={}),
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
        options={"demean": True, "learner": "ols"},
    ),
    "40 × 30, shifted from a target": _design([30] * 40, [0.3, 0.2, 0], shift=0.7),
    "16 of 20 to 200 rows, 4% events": _design(
        np.geomspace(20, 200, 16).astype(int), [0.8, 0.5, -0.4, 0], noise="binary", intercept=-3.6
    ),
}
