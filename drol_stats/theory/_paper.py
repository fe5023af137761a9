"""A short study of each of the paper's results. They use public functions alone, to be copied."""

from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import drol_stats as ds


def minimax(data: ds.datasets.Sample, baselines: Any) -> Any:
    """Find the slopes b with the least max_l (MSE_l(b) − baseline_l), among all linear models.

    This knows nothing of mixtures. It needs sources whose covariates are like the target's.
    """
    rows = [np.column_stack([data.ys[source], data.xs[source]]) for source in data.xs]
    moments = np.array([own.T @ own / len(own) for own in rows])

    def slack(point: Any) -> Any:  # a point holds a bound on the losses, and then b
        residual = np.append(1, -point[1:])
        return point[0] - (moments @ residual @ residual - baselines)

    start = np.append(moments[:, 0, 0].max(), np.zeros(data.design.p))
    return minimize(lambda point: point[0], start, constraints={"type": "ineq", "fun": slack}).x[1:]


def theorem_2_1(rounds: int = 100, seed: int = 0, n_jobs: int | None = None) -> Any:
    """The best worst-case reward is a mixture's."""
    design = ds.datasets.LinearDesign.from_coef([[3, 0, 0], [0, 2, 0], [0, 0, 1], [1, 1, 1]])

    def best_reward(data: ds.datasets.Sample) -> Any:
        return minimax(data, [np.mean(y**2) for y in data.ys.values()])

    def distance_from(weights: Any) -> ds.theory.RateStudy:
        return ds.theory.rate_study(
            design, best_reward, [250, 1000, 4000, 16_000], n_target=1, rounds=rounds, seed=seed,
            n_jobs=n_jobs, error=lambda slopes, data: design.error(slopes, weights),
        )  # fmt: skip

    formula = distance_from(ds.reward_weights(design.gamma).weights)
    wrong = distance_from(np.full(3, 1 / 3))
    return ds.theory.Reproduction(
        "Theorem 2.1. Of all models, the one with the best worst-case reward is the mixture of the "
        "sources whose weights minimise q'Γq.",
        {"A direct search nears that mixture: the distance's slope on n": (formula, -0.6, -0.4)},
        {"the same, for equal weights": (wrong, -0.6, -0.4)},
        {"from the theorem's mixture": formula, "from equal weights": wrong},
        "distance of a direct search's model",
    )


def proposition_2_1(rounds: int = 100, seed: int = 0, n_jobs: int | None = None) -> Any:
    """Under squared error, the noise moves the weights."""
    slopes = [[3, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 1]]
    design = ds.datasets.LinearDesign.from_coef(slopes, noise=[0.5, 1, 1.75])

    def distance_from(weights: Any) -> ds.theory.RateStudy:
        return ds.theory.rate_study(
            design, lambda data: minimax(data, 0), [250, 1000, 4000, 16_000], n_target=1,
            rounds=rounds, seed=seed, n_jobs=n_jobs,
            error=lambda slopes, data: design.error(slopes, weights),
        )  # fmt: skip

    formula = distance_from(ds.squared_error_weights(design.gamma, design.noise**2).weights)
    wrong = distance_from(ds.squared_error_weights(design.gamma, np.ones(3)).weights)
    return ds.theory.Reproduction(
        "Proposition 2.1. The model with the least worst-case squared error is the mixture whose "
        "weights minimise q'Γq − q'(diag Γ + σ²).",
        {"A direct search nears that mixture: the distance's slope on n": (formula, -0.6, -0.4)},
        {"the same, for the formula without σ²": (wrong, -0.6, -0.4)},
        {"from the proposition's mixture": formula, "from that without σ²": wrong},
        "distance of a direct search's model",
    )


def proposition_2_2(rounds: int = 100, seed: int = 0, n_jobs: int | None = None) -> Any:
    """Under regret, the model is a Chebyshev centre."""
    slopes = [[3, 0, 0], [0, 2, 0], [0, 0, 1], [1, 1, 1]]
    design = ds.datasets.LinearDesign.from_coef(slopes, noise=[0.5, 1, 1.75])

    def least_regret(data: ds.datasets.Sample) -> Any:
        own = [np.linalg.lstsq(data.xs[s], data.ys[s], rcond=None)[1][0] for s in data.xs]
        return minimax(data, np.divide(own, [len(y) for y in data.ys.values()]))

    def distance_from(weights: Any) -> ds.theory.RateStudy:
        return ds.theory.rate_study(
            design, least_regret, [250, 1000, 4000, 16_000], n_target=1, rounds=rounds, seed=seed,
            n_jobs=n_jobs, error=lambda slopes, data: design.error(slopes, weights),
        )  # fmt: skip

    formula = distance_from(ds.regret_weights(design.gamma).weights)
    wrong = distance_from(np.full(3, 1 / 3))
    return ds.theory.Reproduction(
        "Proposition 2.2. The model with the least worst-case regret is the centre of the smallest "
        "ball around the sources' mean functions.",
        {"A direct search nears that centre: the distance's slope on n": (formula, -0.6, -0.4)},
        {"the same, for the sources' average": (wrong, -0.6, -0.4)},
        {"from the ball's centre": formula, "from the sources' average": wrong},
        "distance of a direct search's model",
    )


def theorem_4_1(rounds: int = 30, seed: int = 0, n_jobs: int | None = None) -> Any:
    """The plug-in errs as its source models do."""
    design = ds.datasets.LinearDesign.from_coef(2 * np.eye(3), ratio_coef=[1, 0, 0], noise=0.5)

    def plug_in(data: ds.datasets.Sample, has_target: bool = True) -> ds.DrolFit:
        n = min(map(len, data.ys.values()))
        lasso = partial(ds.fit_lasso, penalty=n**-0.25)  # so δ ∝ n^(−1/4)
        target = data.x_target if has_target else data.xs[design.sources[0]]
        return ds.drol_fit(data.xs, data.ys, target, learner=lasso, correction="none")

    grid = [250, 1000, 4000, 16_000]
    study = partial(ds.theory.rate_study, grid=grid, rounds=rounds, seed=seed, n_jobs=n_jobs)
    found, wrong = study(design, plug_in), study(design, partial(plug_in, has_target=False))
    return ds.theory.Reproduction(
        "Theorem 4.1. With source models that err by δ, the plug-in's error is of order δ. Here δ "
        "falls as n^(−1/4).",
        {"The plug-in: the error's slope on n": (found, -0.3, -0.2)},
        {"the same, with a source's covariates in place of the target's": (wrong, -0.3, -0.2)},
        {"the plug-in": found, "with a source's covariates for the target's": wrong},
        "mean ‖f̂ − f*‖",
    )


def theorem_4_2(rounds: int = 40, seed: int = 0, n_jobs: int | None = None) -> Any:
    """The correction turns δ into δ² + δη in Γ̂."""
    slopes = np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [0, 1, 1], [0, 0, 1]])
    design = ds.datasets.LinearDesign.from_coef(slopes, [0.4, 0.4, 0.4, 0.3, 0.3], noise=0.5)

    def drol(data: ds.datasets.Sample, **options: Any) -> ds.DrolFit:
        n = min(map(len, data.ys.values()))
        lasso = partial(ds.fit_lasso, penalty=n**-0.25)  # so δ ∝ n^(−1/4)
        return ds.drol_fit(
            data.xs, data.ys, data.x_target, learner=lasso, folds=2, refit=False,
            normalize_ratio=False, **options,
        )  # fmt: skip

    def error(fit: ds.DrolFit, data: ds.datasets.Sample) -> float:
        return float(np.linalg.norm(fit.gamma_raw - design.truth().gamma))

    grid = [250, 1000, 4000, 16_000]
    study = partial(ds.theory.rate_study, grid=grid, rounds=rounds, seed=seed, n_jobs=n_jobs)
    corrected = study(design, partial(drol, ratio="logistic"), error=error)
    unweighted = study(design, partial(drol, ratio="none"), error=error)
    plug_in = study(design, partial(drol, correction="none"), error=error)
    return ds.theory.Reproduction(
        "Theorem 4.2 gains on 4.1 through Γ̂, whose error falls from δ to δ² + δη + 1/√n. Here the "
        "source models err by δ = n^(−1/4), and the density ratios by η = 1/√n.",
        {"Algorithm 1: the slope of Γ̂'s error on n": (corrected, -0.6, -0.4)},
        {
            "the same, for the plug-in": (plug_in, -0.6, -0.4),
            "the same, with no density ratio": (unweighted, -0.6, -0.4),
        },
        {"Algorithm 1": corrected, "the plug-in": plug_in, "no density ratio": unweighted},
        "mean ‖Γ̂ − Γ‖",
    )


def theorem_4_3(rounds: int = 120, seed: int = 0, n_jobs: int | None = None) -> Any:
    """The reward converges as fast as the model."""
    design, mixture = ds.datasets.dense_linear(), np.array([0.2, 0.1, 0.7])
    distance = design.error(design.coef, mixture)  # d = ‖f^Q − f*‖, if f^Q is this mixture

    def plug_in(data: ds.datasets.Sample) -> ds.DrolFit:
        return ds.drol_fit(data.xs, data.ys, data.x_target, correction="none")

    def gap(fit: ds.DrolFit, data: ds.datasets.Sample) -> float:
        return abs(design.error(fit, mixture) ** 2 - distance**2)

    grid = [200, 800, 3200, 12_800]
    study = partial(ds.theory.rate_study, design, plug_in, grid, rounds=rounds, seed=seed)
    gaps, errors = study(error=gap, n_jobs=n_jobs), study(n_jobs=n_jobs)  # on the same samples
    bounds = ds.theory.reward_gap_bound(errors.errors, distance)
    return ds.theory.Reproduction(
        "Theorem 4.3. The rewards of f̂ and f* differ by at most 2de + e², where e = ‖f̂ − f*‖ and d "
        "is the distance from f* to the target's mean.",
        {
            "The share of fits that are within the bound": (gaps.errors <= bounds, 1, 1),
            "The gap's slope on n": (gaps, -0.6, -0.4),
        },
        {"the share that are within e² alone": (gaps.errors <= errors.errors**2, 1, 1)},
        {"the gap in reward": gaps, "the model's error, e": errors},
    )


def proposition_a_1(rounds: int = 100, seed: int = 0, n_jobs: int | None = None) -> Any:
    """A small uncertainty set keeps f* near the truth."""
    radii = pd.Index([0.02, 0.05, 0.1, 0.2], name="radius of the uncertainty set, ρ")

    def distances(replication: int) -> Any:
        """Return ‖f* − f^Q‖ and its bound at each radius, for four random sources in a plane."""
        rng = np.random.default_rng([seed, replication])
        design = ds.datasets.LinearDesign.from_coef(rng.normal(size=(2, 4)))
        mixture = rng.dirichlet(np.full(4, 10))
        robust = [design.truth(prior=ds.Ball(mixture, radius)).coef for radius in radii]
        found = [design.error(coef, mixture) for coef in robust]
        return found, ds.theory.prior_bound(radii, design.gamma)

    each = joblib.Parallel(n_jobs)(map(joblib.delayed(distances), range(rounds)))
    found, bounds = (pd.DataFrame(list(part), columns=radii) for part in zip(*each, strict=True))
    return ds.theory.Reproduction(
        "Proposition A.1. If the uncertainty set lies within ρ of the target's true mixture, the "
        "robust model lies within ρ √L max ‖fₗ‖ of the target's mean.",
        {"The share of cases that are within the bound": (found <= bounds, 1, 1)},
        {"the same, for the bound without √L": (found <= bounds / np.sqrt(4), 1, 1)},
        {
            label: ds.theory.RateStudy(errors, ds.theory.loglog_slope(radii, errors))
            for label, errors in (("the distance", found), ("the bound", bounds))
        },
        "mean distance from the target's mean",
    )


def root_n(rounds: int = 60, seed: int = 0, n_jobs: int | None = None) -> Any:
    """With p fixed, the error falls as 1/√n."""
    design = ds.datasets.dense_linear(n_sources=3, p=5, shift=0.5)

    def drol(data: ds.datasets.Sample) -> ds.DrolFit:
        return ds.drol_fit(data.xs, data.ys, data.x_target, learner="ols")

    def fixed_penalty(data: ds.datasets.Sample) -> ds.DrolFit:
        lasso = partial(ds.fit_lasso, penalty=0.3)
        return ds.drol_fit(data.xs, data.ys, data.x_target, learner=lasso, correction="none")

    grid = [200, 800, 3200, 12_800]
    study = partial(ds.theory.rate_study, grid=grid, rounds=rounds, seed=seed, n_jobs=n_jobs)
    found, wrong = study(design, drol), study(design, fixed_penalty)
    return ds.theory.Reproduction(
        "Theorems 4.1 and 4.2. With least squares on a fixed number of columns, the robust model's "
        "error falls as 1/√n.",
        {"DRoL: the error's slope on n": (found, -0.58, -0.42)},
        {"the same, for a Lasso whose penalty does not shrink": (wrong, -0.58, -0.42)},
        {"DRoL": found, "a penalty that does not shrink": wrong},
        "mean ‖f̂ − f*‖",
    )


def sparse_rate(rounds: int = 15, seed: int = 0, n_jobs: int | None = None) -> Any:
    """With the Lasso, the error is √(s log p / n)."""

    def study(designs: list[Any], grid: list[int], **options: Any) -> ds.theory.RateStudy:
        s = np.array([np.count_nonzero(design.source_coef[:, 0]) for design in designs])
        rate = np.sqrt(s * np.log([design.p for design in designs]) / grid)
        return ds.theory.rate_study(
            designs, lambda data: ds.drol_fit(data.xs, data.ys, data.x_target, **options), grid,
            rate=pd.Series(rate, name="√(s log p / n)"), rounds=rounds, seed=seed, n_jobs=n_jobs,
        )  # fmt: skip

    grid = [200, 400, 400, 1600, 1600, 3200, 6400]
    shapes = [(400, 4), (800, 8), (800, 4), (200, 16), (50, 8), (200, 4), (50, 4)]
    designs = [ds.datasets.sparse_linear(n_sources=3, p=p, s=s) for p, s in shapes]
    found = study(designs, grid, learner="lasso", ratio="logistic_l1")
    wrong = study(designs, grid, learner=partial(ds.fit_lasso, penalty=0.3), correction="none")

    # Each source has s equal slopes, on columns of its own.
    slopes = [np.eye(100, 3)[np.arange(100) // s] * 3 / np.sqrt(s) for s in (4, 8, 16, 32)]
    designs = list(map(ds.datasets.LinearDesign.from_coef, slopes))
    by_s = study(designs, [1600] * 4, learner="lasso", correction="none")
    return ds.theory.Reproduction(
        "Corollary A.1. With the Lasso on p columns, of which s have a slope, the robust model's "
        "error is of order √(s log p / n), if the signal is bounded and N grows with n.",
        {
            "DRoL: the error's slope on that rate": (found, 0.85, 1.15),
            "The same, as s alone grows": (by_s, 0.7, 1.3),
        },
        {"the same, for a Lasso whose penalty does not shrink": (wrong, 0.85, 1.15)},
        {"DRoL": found, "a penalty that does not shrink": wrong},
        "mean ‖f̂ − f*‖",
    )


RESULTS = {
    "theorem-2.1": theorem_2_1,
    "proposition-2.1": proposition_2_1,
    "proposition-2.2": proposition_2_2,
    "theorem-4.1": theorem_4_1,
    "theorem-4.2": theorem_4_2,
    "theorem-4.3": theorem_4_3,
    "proposition-a.1": proposition_a_1,
    "root-n": root_n,
    "sparse-rate": sparse_rate,
}
