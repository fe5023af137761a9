"""A spread of calls that a release accepted, each giving the estimates that users publish.

`estimates.json` holds what commit e090a09 gave. To add a call, run this file as a script with that
commit first on the path. Never record from later code.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import drol_stats as ds

RECORD = Path(__file__).with_name("estimates.json")
LOW = ds.datasets.dense_linear(p=4, heterogeneity=2, seed=3).sample([150, 170, 203], 400, seed=1)
WIDE = ds.datasets.sparse_linear(p=120, s=3, shift=1.0, seed=2).sample(90, 300, seed=1)
DAYS = {name: np.arange(len(y)) % 30 + 100 * k for k, (name, y) in enumerate(LOW.ys.items())}
LABELLED, TARGET = (
    d.assign(g=np.resize(list("abcab"), len(d)), u=d.index % 3 == 0, k=d.index % 4)
    for d in LOW.frames()
)


def estimates(fit):
    parts = [fit.weights, [fit.value], fit.gamma_raw, np.asarray(fit.predict())[:4]]
    found = {"numbers": np.concatenate([np.ravel(part) for part in parts]).tolist()}
    if hasattr(fit, "coef"):
        found |= {"coef": fit.coef[:12].tolist(), "terms": list(fit.coef.index[:12])}
    return found


def arrays(data, target=True, **options):
    return lambda: estimates(
        ds.drol_fit(data.xs, data.ys, data.x_target if target else None, **options)
    )


def formula(text, **options):
    return lambda: estimates(ds.drol(text, LABELLED, "source", TARGET, **options))


def model(fit, *given, **options):
    def call():
        found = fit(*given, **options)
        return {
            "numbers": np.asarray(found.predict(given[0] if np.ndim(given[0]) else given[0]["s1"]))[
                :8
            ].tolist()
        }

    return call


def federated():
    fits = [ds.fit_source(WIDE.xs[s], WIDE.ys[s], s, folds=3) for s in WIDE.xs]
    parts = [
        ds.correct_source(WIDE.xs[s], WIDE.ys[s], s, fits, WIDE.x_target, benchmark="mean")
        for s in WIDE.xs
    ]
    return estimates(ds.aggregate(fits, parts, WIDE.x_target, benchmark="mean", loss="regret"))


def markers():
    """Sparse binary columns. None are identical in a training fold: rounding decides such ties."""
    rng = np.random.default_rng(0)
    xs = [
        np.repeat(rng.random((60, 40)) < 0.4, 3, axis=1) ^ (rng.random((60, 120)) < 0.15)
        for _ in range(3)
    ]
    ys = [
        2.0 * x[:, 3 * k] + 3.0 * x[:, 30] + rng.normal(size=60) / 2 for k, x in enumerate(xs[:2])
    ]
    xs = [sparse.csr_array(1.0 * x) for x in xs]
    return estimates(ds.drol_fit(xs[:2], ys, xs[2]))


def by_dummy_names():
    pick = make_column_transformer((StandardScaler(), ["x0", "g[T.b]"]))
    return formula("y ~ x0 + g", learner=make_pipeline(pick, Ridge()))()


def rest_passed_through():
    pick = make_column_transformer((StandardScaler(), ["x0"]), remainder="passthrough")
    return formula("y ~ x0 * x1 + C(k) + exp(x2 / 3)", learner=make_pipeline(pick, Ridge()))()


X, Y = WIDE.xs["s1"], WIDE.ys["s1"]
CALLS = {
    "default": arrays(LOW),
    "no target": arrays(LOW, False, benchmark="mean"),
    "algorithm 1": arrays(LOW, folds=2, refit=False, normalize_ratio=False),
    "one fold": arrays(LOW, folds=1, ratio="none"),
    "repeats": arrays(LOW, repeats=2, seed=4, loss="squared_error"),
    "clusters": arrays(LOW, cluster=DAYS, correction="calibrated"),
    "plug-in": arrays(LOW, correction="none", loss="squared_error", benchmark=0.5),
    "regret, box": arrays(LOW, loss="regret", prior=ds.Box(0.1, 0.6)),
    "regret, ball": arrays(LOW, loss="regret", prior=ds.Ball([0.4, 0.3, 0.3], 0.1)),
    "model ball": arrays(
        LOW, prior=ds.ModelBall([0.6, 0.2, 0.2], 0.3), benchmark=lambda x: x[:, 0]
    ),
    "known ratio": arrays(LOW, ratio=ds.known_ratio(LOW.design.ratio)),
    "estimators": arrays(LOW, learner=RandomForestRegressor(3), ratio=LogisticRegression(tol=1e-9)),
    "by source": arrays(LOW, learner={"s1": "ols", "s2": "lasso", "s3": Ridge(5)}),
    "lasso": arrays(WIDE),
    "lasso, no target": arrays(WIDE, False, correction="calibrated"),
    "lasso_cv": arrays(WIDE, learner="lasso_cv", folds=2),
    "post-lasso": arrays(WIDE, learner=partial(ds.fit_lasso, post=True)),
    "markers": markers,
    "federated": federated,
    "factors": formula("y ~ x0 * g + C(k, contr.sum) + u + u:x0"),
    "bases": formula("y ~ poly(x0, 2) + bs(x1, df=4) + scale(x2) + np.abs(x3)", learner="lasso"),
    "nesting": formula("I(y / 2) ~ g / x0 + g:C(k) + {x1**2}", learner="lasso"),
    "dot": formula("y ~ (. - g - u)^2", correction="none"),
    "dummy names": by_dummy_names,
    "passthrough": rest_passed_through,
    "fit_lasso": model(ds.fit_lasso, X, Y, 0.1),
    "fit_lasso, cv": model(ds.fit_lasso, X, Y, "cv", cluster=np.arange(90) // 2),
    "fit_lasso, cv_1se": model(ds.fit_lasso, X, Y, "cv_1se", folds=4),
    "ratio, theory": model(ds.fit_logistic_ratio, X, WIDE.x_target, "theory"),
    "ratio, cv": model(ds.fit_logistic_ratio, X, WIDE.x_target, "cv"),
    "pooled": model(ds.baselines.pooled, WIDE.xs, WIDE.ys, learner="lasso_cv"),
    **{
        f"weighted {name}": model(
            ds.baselines.importance_weighted, d.xs, d.ys, d.x_target, learner=name
        )
        for name, d in (("ols", LOW), ("lasso", WIDE), ("lasso_cv", WIDE))
    },
}

if __name__ == "__main__":
    lines = []
    for name, call in CALLS.items():
        found = {k: v if k == "terms" else np.round(v, 7).tolist() for k, v in call().items()}
        lines.append(f" {json.dumps(name)}: {json.dumps(found)}")
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
