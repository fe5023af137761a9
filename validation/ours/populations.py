"""Linear populations drawn at random, with their exact robust models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import drol_stats as ds

_AXES: dict[str, list[Any]] = {
    "sources": [2, 3, 3, 4, 6],
    "n": [60, 150, 400, 1000],
    "N": [300, 2000],
    "noise": [0.3, 1.0, 2.0],
    "tails": ["normal", "t", "skewed", "heteroskedastic"],
    "shift": [0.0, 0.3, 0.6, 0.9],
    "spread": [0.05, 0.3, 1.0, 2.0],
    "slack": [None, None, -0.1, 0.0, 0.1],
    "levels": [0.0, 0.5],
    "loss": ["reward", "reward", "squared_error", "regret"],
    "prior": ["simplex"] * 7 + ["box"] * 2 + ["ball"],
    "benchmark": [None, "mean"],
    "demean": [False, True],
    "clustered": [False, False, True],
    "learner": ["ols"] * 10 + ["lasso"] * 4 + ["ridge"] * 4 + ["elastic_net", "lasso_cv"],
}
_CLUSTER = 4


@dataclass(frozen=True)
class Population:
    """Standard normal covariates, which the target shifts in the first two columns.

    `spread` is the size of the sources' own slopes against the shared ones. With a `slack`, the
    last source lies that far beyond where its slopes would just get no weight under the reward.
    With clusters, half the variance of the covariates and the noise is a cluster's, in all sources.
    """

    traits: dict[str, Any]
    sizes: list[int]
    slopes: Any
    intercepts: Any
    noise: Any
    mean: Any
    prior: Any

    @classmethod
    def draw(cls, number: int) -> "Population":
        rng = np.random.default_rng([14, number])
        traits = {name: values[rng.integers(len(values))] for name, values in _AXES.items()}
        if traits["learner"] in ("elastic_net", "lasso_cv"):  # slow, so two folds and few sources
            traits["sources"] = min(traits["sources"], 3)
        count, p, used = traits["sources"], 8, 8
        if traits["learner"] == "lasso":
            traits["n"], p, used = max(traits["n"] // 4, 150), 200, rng.choice([6, 6, 30])
        traits["used"] = int(used)
        slopes = np.zeros((p, count))
        slopes[:used] = rng.normal(size=(used, 1)) + traits["spread"] * rng.normal(
            size=(used, count)
        )
        slopes *= 1.5 / np.sqrt(np.mean(np.sum(slopes**2, axis=0)))
        if traits["slack"] is not None:
            others = slopes[:, :-1]
            best = others @ ds.reward_weights(others.T @ others).weights
            slopes[:, -1] += best * (1 + traits["slack"] - best @ slopes[:, -1] / (best @ best))
        prior: Any = None
        if traits["prior"] == "box":
            prior = ds.Box(0.3 / count, min(2 / count, 0.9))
        elif traits["prior"] == "ball":
            prior = ds.Ball(np.full(count, 1 / count), 0.9 / count)
        return cls(
            traits,
            [int(traits["n"] * size) for size in rng.uniform(1, 2, count)],
            slopes,
            traits["levels"] * rng.normal(size=count),
            traits["noise"] * rng.uniform(0.7, 1.3, count),
            np.where(np.arange(p) < 2, traits["shift"] / np.sqrt(2), 0),
            prior,
        )

    def fit(self, seed: Any) -> ds.DrolFit:
        rng, traits, p = np.random.default_rng(seed), self.traits, len(self.mean)
        days = [np.arange(n) // _CLUSTER for n in (*self.sizes, traits["N"])]
        weather = rng.normal(size=(max(self.sizes), p))
        shock = self.errors(rng, max(self.sizes))

        def mix(own: Any, shared: Any) -> Any:
            return (own + shared) / np.sqrt(2) if traits["clustered"] else own

        xs, ys = [], []
        for k, n in enumerate(self.sizes):
            x = mix(rng.normal(size=(n, p)), weather[days[k]])
            error = self.deviations(x)[:, k] * mix(self.errors(rng, n), shock[days[k]])
            xs.append(x)
            ys.append(self.intercepts[k] + x @ self.slopes[:, k] + error)
        own, shared = rng.normal(size=(2, traits["N"], p))
        options = {name: traits[name] for name in ("loss", "benchmark", "demean", "learner")}
        if traits["clustered"]:
            options |= {"cluster": days[:-1], "target_cluster": days[-1]}
        return ds.drol_fit(
            xs, ys, self.mean + mix(own, shared[days[-1]]), prior=self.prior, progress=False,
            folds=2 if traits["learner"] in ("elastic_net", "lasso_cv") else 5, seed=rng, **options,
        )  # fmt: skip

    def truth(self) -> tuple[Any, float, Any]:
        """The weights, the value and the coefficients.

        They depend on the covariates only through two moments, so a table that has those is exact.
        """
        traits, p = self.traits, len(self.mean)
        standard = np.sqrt(p) * np.vstack([np.eye(p), -np.eye(p)])
        design = ds.datasets.custom_design(
            lambda x: self.intercepts + x @ self.slopes,
            standard,
            self.mean + standard,
            noise=self.deviations,
        )
        options = {name: traits[name] for name in ("loss", "benchmark", "demean")}
        truth = design.truth(prior=self.prior, n=self.sizes, **options)
        intercept = truth.predict(np.zeros((1, p)))
        return truth.weights, truth.value, np.append(intercept, self.slopes @ truth.weights)

    def deviations(self, x: Any) -> Any:
        """The noise's standard deviation, with a column for each source."""
        if self.traits["tails"] == "heteroskedastic":
            return np.outer(np.sqrt((1 + x[:, 0] ** 2) / 2), self.noise)
        return np.tile(self.noise, (len(x), 1))

    def errors(self, rng: np.random.Generator, n: int) -> Any:
        if self.traits["tails"] == "t":
            return rng.standard_t(4, n) / np.sqrt(2)
        return (
            rng.exponential(size=n) - 1 if self.traits["tails"] == "skewed" else rng.normal(size=n)
        )
