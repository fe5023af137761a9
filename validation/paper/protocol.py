"""The protocol of the authors' scripts, which holds settings that the paper leaves out.

XGBoost has 200 trees, a learning rate of 0.1, and row and column subsampling of 0.8. Its depth is 3
or 6, by shuffled five-fold cross-validation. They choose it in every fit. We choose it once for
each draw of the functions, cell and source, on a sample that is not scored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

import drol_stats as ds

PILOT = 10**7


def boosting(depth: int) -> Any:
    from xgboost import XGBRegressor

    return XGBRegressor(
        n_estimators=200, learning_rate=0.1, subsample=0.8, colsample_bytree=0.8, max_depth=depth,
        random_state=0, n_jobs=1,
    )  # fmt: skip


def best_depth(x: Any, y: Any) -> int:
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(
        boosting(3), {"max_depth": [3, 6]}, scoring="neg_mean_squared_error", cv=folds, refit=False
    )
    return int(search.fit(x, y).best_params_["max_depth"])


@dataclass(frozen=True)
class Functions:
    """One draw of Section 5's functions, centred on the target, and the learners tuned to it."""

    draw: int
    sources: int
    shift: float = 1.0
    noise: float | tuple[float, ...] = 1.0

    @property
    def design(self) -> Any:
        return ds.datasets.section5(
            self.sources, shift=self.shift, noise=self.noise, seed=self.draw, centred=True
        )

    def learners(self, sizes: Sequence[int]) -> list[Any]:
        """One for each source."""
        return [boosting(_depth(self, tuple(sizes), (name,))) for name in self.design.sources]

    def pooled_learner(self, sizes: Sequence[int]) -> Any:
        return boosting(_depth(self, tuple(sizes), self.design.sources))


@cache
def _depth(functions: Functions, sizes: tuple[int, ...], names: tuple[str, ...]) -> int:
    """For the pooled rows of these sources."""
    pilot = functions.design.sample(sizes, 1, seed=PILOT)
    x = np.vstack([pilot.xs[name] for name in names])
    return best_depth(x, np.concatenate([pilot.ys[name] for name in names]))


@dataclass(frozen=True)
class Authors:
    """Their Algorithm 1: the first term of Γ̂, and the models that are averaged, use all rows.

    The two folds are each source's first and second halves, and the ratios are not normalised.
    On Beijing they must be: fitted on half a season, they reach exp(77) on the other half.
    """

    fit: ds.DrolFit
    loss: str = "reward"

    @classmethod
    def of(
        cls,
        data: Any,
        x_target: Any,
        learner: Any,
        ratio: Any = "logistic",
        normalize: bool = False,
    ) -> "Authors":
        halves = {s: 2 * np.arange(len(y)) // len(y) for s, y in data.ys.items()}
        options: dict[str, Any] = {"folds": halves, "normalize_ratio": normalize, "progress": False}
        return cls(ds.drol_fit(data.xs, data.ys, x_target, learner=learner, ratio=ratio, **options))

    @property
    def plugin(self) -> ds.DrolFit:
        return self.fit.update(correction="none")

    @property
    def gamma_raw(self) -> pd.DataFrame:
        bias = np.column_stack([part.bias for part in self.fit.source_corrections.values()])
        return self.fit.gamma_plugin - bias - bias.T

    @property
    def gamma(self) -> Any:
        values, vectors = np.linalg.eigh(self.gamma_raw)
        return (vectors * values.clip(0)) @ vectors.T

    @property
    def weights(self) -> Any:
        if self.loss == "squared_error":
            return ds.squared_error_weights(self.gamma, self.fit.noise_variance.to_numpy()).weights
        return ds.reward_weights(self.gamma).weights

    def predict(self, x: Any) -> Any:
        return self.fit.predict_sources(x).to_numpy() @ self.weights
