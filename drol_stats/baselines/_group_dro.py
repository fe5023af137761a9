"""A small neural network trained against exponentiated-gradient weights on the sources."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_CHECK_EVERY = 20
_AVERAGING = 0.03  # the players circle the saddle point, so the network's running mean is kept


@dataclass(frozen=True, eq=False)
class Network:
    """A network fitted to standardised rows and outcomes, which predicts in the data's units."""

    mlp: Any
    x_mean: Array
    x_scale: Array
    y_mean: float
    y_scale: float

    def predict(self, x: Any) -> Array:
        z = ((x.toarray() if sparse.issparse(x) else x) - self.x_mean) / self.x_scale
        return self.y_mean + self.y_scale * self.mlp.predict(z)


def train_group_dro(
    xs: Sequence[Array],
    ys: Sequence[Array],
    benchmarks: Sequence[Array],
    hidden: tuple[int, ...],
    steps: int,
    batch_size: int,
    learning_rate: float,
    group_rate: float,
    seed: int,
    demean: bool,
    sampling: Sampling,
) -> Network:
    from sklearn import config_context
    from sklearn.neural_network import MLPRegressor

    rng = np.random.default_rng(seed)
    x, y, h = np.vstack(xs), np.concatenate(ys), np.concatenate(benchmarks)
    groups = np.split(np.arange(len(y)), np.cumsum([*map(len, ys)])[:-1])

    w = sampling.weights_or_ones

    def means(values: Array, parts: Sequence[Array]) -> Array:
        """Return the weighted mean of each part, where `values` stacks the parts' rows."""
        part_weights = w[np.concatenate(parts)]
        starts = np.cumsum([0, *map(len, parts)])[:-1]
        return np.add.reduceat(part_weights * values, starts) / np.add.reduceat(
            part_weights, starts
        )

    def within(values: Array, parts: Sequence[Array]) -> Array:
        """Return the stacked parts' values, centred within each part if `demean` is set."""
        return values - np.repeat(means(values, parts), [*map(len, parts)]) if demean else values

    y_mean = sampling.mean(y)
    y = within(y, groups) + demean * y_mean
    moments = Rows(x, all_sampling=sampling).moments
    x_scale, y_scale = np.where(moments.scale > 0, moments.scale, 1), y.std() or 1.0
    z, y, h = (x - moments.mean) / x_scale, (y - y_mean) / y_scale, (h - y_mean) / y_scale
    baseline = within(y - h, groups) ** 2
    held, training = zip(
        *(np.split(rng.permutation(g), [len(g) // 5]) for g in groups), strict=True
    )
    each = max(1, batch_size // len(groups))

    def rewards(network: Any, parts: Sequence[Array]) -> Array:
        rows = np.concatenate(parts)
        gains = baseline[rows] - within(y[rows] - network.predict(z[rows]), parts) ** 2
        return means(gains, parts) / (sampling.mean(baseline) or 1.0)

    mlp = MLPRegressor(
        hidden_layer_sizes=hidden,
        learning_rate_init=learning_rate,
        batch_size=each * len(groups),
        shuffle=False,
        random_state=seed,
    )
    log_weights, mean, best, best_reward = np.zeros(len(groups)), None, None, -np.inf
    with config_context(assume_finite=True, skip_parameter_validation=True):
        for step in range(1, steps + 1):
            batch = [group[rng.integers(len(group), size=each)] for group in training]
            if mean is not None:
                log_weights -= group_rate * rewards(mlp, batch)
                log_weights = np.maximum(log_weights - log_weights.max(), -10)  # none dies for good
            rows = np.concatenate(batch)
            aim = y[rows]
            if demean and mean is not None:  # the network fits only the mean of the intercepts
                errors = aim - mlp.predict(z[rows])
                aim = aim - errors + within(errors, batch) + errors.mean()
            shares = np.repeat(softmax(log_weights), each) * w[rows]
            mlp.partial_fit(z[rows], aim, sample_weight=shares)
            mean = mean or copy.deepcopy(mlp)
            for old, new in zip(
                mean.coefs_ + mean.intercepts_, mlp.coefs_ + mlp.intercepts_, strict=True
            ):
                old += max(_AVERAGING, 1 / step) * (new - old)
            if step % _CHECK_EVERY == 0 or step == steps:
                worst = rewards(mean, held).min()
                if best is None or worst > best_reward:
                    best, best_reward = copy.deepcopy(mean), worst
    return Network(best, moments.mean, x_scale, float(y_mean), float(y_scale))
