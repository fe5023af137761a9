"""Problems drawn at random, whose truths need not be linear, with the options to fit them by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, ndtr
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import drol_stats as ds

_AXES: dict[str, list[Any]] = {
    "sources": [2, 3, 3, 5, 12, 50],
    "p": [5, 20, 60, 200],
    "N": [200, 1500],
    "signal": ["sparse", "dense"],
    "strength": [0.5, 1.0, 2.0],
    "spread": [0.1, 0.5, 1.0],
    "curve": ["none", "none", "in the signal", "in the shift"],
    "shift": ["no target", "none", "few", "few", "many", "many"],
    "distance": [0.5, 1.0],
    "clusters": ["none", "none", "none", "shared", "shared with the target"],
    "noise": ["normal", "t", "heteroskedastic", "binary"],
    "weighted": [False, False, False, True],
    "learner": ["unpenalised", "lasso", "ridge", "boosting"],
    "borrow": [False, True],
    "demean": [False, True],
    "loss": ["reward", "reward", "squared_error", "regret"],
    "correction": ["onestep", "none", "calibrated"],
    "prior": ["simplex", "simplex", "simplex", "box"],
}
_SIZES = {2: [100, 300, 800], 3: [100, 300, 800], 5: [100, 300], 12: [60, 200], 50: [30, 80]}
_CLUSTER = 4
FRESH_ROWS = 40_000


@dataclass(frozen=True, eq=False)
class Scenario:
    """Standard normal covariates. Each source's mean is moved a little, and the target's further.

    `strength` is the norm of the shared slopes, and `spread` that of a source's own against it. The
    target's shift has the norm `distance`, over 2 columns or up to 25. A curve is a square of the
    signal's direction or the shift's. With clusters, half the variance of the covariates and of the
    noise is a cluster's, in all sources.
    """

    traits: dict[str, Any]
    slopes: Any
    levels: Any
    source_means: Any
    target_mean: Any
    curved: Any
    """The direction of the curve, or zero."""

    @classmethod
    def draw(cls, number: int) -> "Scenario":
        rng = np.random.default_rng([24, number])
        traits = {name: values[rng.integers(len(values))] for name, values in _AXES.items()}
        traits["n"] = int(rng.choice(_SIZES[traits["sources"]]))
        _make_feasible(traits)
        count, p = traits["sources"], traits["p"]
        used = 4 if traits["signal"] == "sparse" else p
        shared = _direction(rng.normal(size=used), p)
        own = np.column_stack([_direction(rng.normal(size=used), p) for _ in range(count)])
        slopes = traits["strength"] * (shared[:, None] + traits["spread"] * own)
        shift = _direction(np.ones(2 if traits["shift"] == "few" else min(p, 25)), p)
        is_shifted = traits["shift"] in ("few", "many")
        curves = {"none": 0 * shared, "in the signal": shared, "in the shift": shift}
        return cls(
            traits,
            slopes,
            0.5 + 0.3 * rng.normal(size=count),
            np.array([0.3 * _direction(rng.normal(size=4), p) for _ in range(count)]),
            traits["distance"] * is_shifted * shift,
            curves[traits["curve"]],
        )

    def f(self, x: Any) -> Any:
        """Each source's mean outcome."""
        curve = 0.3 * self.traits["strength"] * ((x @ self.curved) ** 2 - 1)
        link = self.levels + x @ self.slopes - curve[:, None]
        return expit(link) if self.traits["noise"] == "binary" else link

    def fit(self, seed: Any) -> ds.DrolFit:
        rng, traits = np.random.default_rng(seed), self.traits
        n, p = traits["n"], traits["p"]
        is_clustered = traits["clusters"] != "none"
        common = rng.normal(size=(-(-n // _CLUSTER), p + 1))
        cluster = np.arange(n) // _CLUSTER

        def normals(labels: Any, shares_clusters: bool) -> Any:
            z = rng.normal(size=(len(labels), p + 1))
            return (z + common[labels]) / np.sqrt(2) if shares_clusters else z

        xs, ys = [], []
        for k, mean in enumerate(self.source_means):
            z = normals(cluster, is_clustered)
            xs.append(mean + z[:, :p])
            ys.append(self.outcomes(self.f(xs[-1])[:, k], xs[-1], z[:, p], rng))
        options = self.options()
        if is_clustered:
            options["cluster"] = [cluster] * len(xs)
        if traits["weighted"]:
            options["sample_weight"] = [rng.lognormal(0, 0.5, n) for _ in xs]
        if traits["shift"] != "no target":
            labels = rng.integers(len(common), size=traits["N"])
            is_shared = traits["clusters"] == "shared with the target"
            options["x_target"] = self.target_mean + normals(labels, is_shared)[:, :p]
            options["target_cluster"] = labels if is_shared else None
        return ds.drol_fit(xs, ys, **options)

    @cached_property
    def truth(self) -> ds.datasets.Truth:
        """Only the target's covariates matter to it."""
        design = ds.datasets.custom_design(self.f, self.draw_target, self.draw_target)
        options = self.options()
        return design.truth(**{name: options[name] for name in ("prior", "benchmark", "demean")})

    @property
    def outcome_variance(self) -> float:
        """Under the target's covariates, and averaged over the sources."""
        rng = np.random.default_rng(0)
        x = self.draw_target(rng, FRESH_ROWS)
        outcomes = [self.outcomes(mean, x, rng.normal(size=len(x)), rng) for mean in self.f(x).T]
        return float(np.mean(np.var(outcomes, axis=1)))

    def draw_target(self, rng: np.random.Generator, n: int) -> Any:
        x = self.target_mean + rng.normal(size=(n, self.traits["p"]))
        if self.traits["shift"] == "no target":
            x += self.source_means[np.arange(n) % len(self.source_means)]
        return x

    @property
    def least_weight(self) -> float:
        return 0.5 / self.traits["sources"] * (self.traits["prior"] == "box")

    def outcomes(self, mean: Any, x: Any, z: Any, rng: np.random.Generator) -> Any:
        match self.traits["noise"]:
            case "binary":
                return 1.0 * (ndtr(z) < mean)
            case "t":
                return mean + z / np.sqrt(rng.chisquare(3, len(z)))
            case "heteroskedastic":
                return mean + z * (0.3 + np.abs(x[:, 0]))
        return mean + z

    def options(self) -> dict[str, Any]:
        traits, is_binary = self.traits, self.traits["noise"] == "binary"
        learner: Any = {"unpenalised": "ols"}.get(traits["learner"], traits["learner"])
        family = "binomial" if is_binary and learner in ("ols", "lasso") else None
        if learner == "boosting":
            kind = HistGradientBoostingClassifier if is_binary else HistGradientBoostingRegressor
            learner = kind(
                max_iter=25, learning_rate=0.3, max_depth=4, min_samples_leaf=5, max_bins=32
            )
        return {name: traits[name] for name in ("borrow", "demean", "loss", "correction")} | {
            "family": family,
            "learner": learner,
            "benchmark": 0.5,
            "prior": ds.Box(lower=self.least_weight) if traits["prior"] == "box" else None,
            "progress": False,
        }


def _make_feasible(traits: dict[str, Any]) -> None:
    """Change what no user could fit, or what would take hours."""
    if traits["sources"] > 5:
        traits["p"] = min(traits["p"], 20)
        traits["learner"] = traits["learner"].replace("boosting", "ridge")
    if traits["learner"] == "boosting":
        traits["p"] = min(traits["p"], 20)
        traits["sources"] = min(traits["sources"], 3)
        traits["borrow"] &= traits["noise"] != "binary"
    if traits["learner"] == "unpenalised" and traits["n"] < 5 * traits["p"]:
        traits["learner"] = "lasso"


def _direction(values: Any, p: int) -> Any:
    return np.pad(values / np.linalg.norm(values), (0, p - len(values)))
