"""A spread of calls that a release accepted, each giving the estimates that users publish.

`estimates.json` holds what the release 0d4ce82 gave. To add a call, run this file with that
release's code first on the path. Never record from later code. Where a default has changed since,
the call gives the old value.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import drol_stats as ds

LOW = ds.datasets.dense_linear(p=4, heterogeneity=2, seed=3).sample([150, 170, 203], 400, seed=1)
WIDE = ds.datasets.sparse_linear(p=120, s=3, shift=1.0, seed=2).sample(90, 300, seed=1)
DAYS = {name: np.arange(len(y)) % 30 + 100 * k for k, (name, y) in enumerate(LOW.ys.items())}
LABELLED, TARGET = (
    d.assign(g=np.resize(list("abcab"), len(d)), u=d.index % 3 == 0, k=d.index % 4)
    for d in LOW.frames()
)


def estimates(fit):
    if "borrow=" in fit.call:  # the release had a penalty on their weights, which is gone
        models = np.asarray(fit.predict_sources())[:4, :3]
        return {"numbers": [*np.ravel(fit.gamma_raw), *np.ravel(models)]}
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
BASIC = {
    "default": arrays(LOW),
    "no target": arrays(LOW, False, benchmark="mean"),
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

RNG = np.random.default_rng(5)
WEIGHTS = {name: RNG.lognormal(0, 0.5, len(y)) for name, y in LOW.ys.items()}
WIDE_WEIGHTS = {name: RNG.lognormal(0, 0.5, len(y)) for name, y in WIDE.ys.items()}
TARGET_WEIGHT = RNG.uniform(0.5, 2, 400)
SHARED_DAYS = {name: np.arange(len(y)) % 30 for name, y in LOW.ys.items()}
SHARED_LINES = {name: np.arange(90) // 2 for name in WIDE.ys}
FACTORS = np.append([0, 0, np.inf], RNG.uniform(0.5, 2, 117))
ALIKE = ds.datasets.sparse_linear(p=30, s=4, correlation=0.9, seed=4).sample(120, 200, seed=2)
SURVEY = LABELLED.assign(w=RNG.uniform(0.5, 3, len(LABELLED)), day=LABELLED.index % 40)


def survey(text, **options):
    return lambda: estimates(ds.drol(text, SURVEY, "source", TARGET, **options))


def updated():
    fit = ds.drol_fit(LOW.xs, LOW.ys, LOW.x_target, correction="none")
    return estimates(fit.update(learner="ridge", correction="onestep", demean=True, folds=3))


def residuals():
    fit = ds.drol("y ~ x0 + g", LABELLED, "source", demean=True)
    return {"numbers": [*fit.residuals[:4], *fit.fitted[-4:], *fit.noise_variance]}


def federated_with_weights():
    options = {name: {"sample_weight": WEIGHTS[name], "demean": True} for name in LOW.xs}
    fits = [ds.fit_source(LOW.xs[s], LOW.ys[s], s, learner="ridge", **options[s]) for s in LOW.xs]
    parts = [
        ds.correct_source(LOW.xs[s], LOW.ys[s], s, fits, LOW.x_target, **options[s]) for s in LOW.xs
    ]
    return estimates(ds.aggregate(fits, parts, LOW.x_target, demean=True, correction="calibrated"))


WITH_OPTIONS = {
    "demean": arrays(LOW, demean=True, loss="squared_error"),
    "demean, calibrated": arrays(WIDE, demean=True, correction="calibrated", repeats=2),
    "demean, plug-in": arrays(LOW, False, demean=True, correction="none", refit=False),
    "demean, forest": arrays(LOW, demean=True, learner=RandomForestRegressor(3)),
    "borrow, ridge": arrays(
        WIDE, learner="ridge", demean=True, borrow=True, cluster=SHARED_LINES, folds=3
    ),
    "borrow, lasso": arrays(WIDE, False, borrow=True, sample_weight=WIDE_WEIGHTS),
    "borrow, lasso_cv": arrays(LOW, learner="lasso_cv", borrow=True, folds=2, unpenalized=[1]),
    "borrow, estimator": arrays(LOW, learner=Ridge(30), borrow=True, folds=1),
    "elastic net": arrays(LOW, learner="elastic_net", folds=2),
    "unpenalized": arrays(WIDE, unpenalized=[0, 50], sample_weight=WIDE_WEIGHTS),
    "weights": arrays(LOW, sample_weight=WEIGHTS, target_weight=TARGET_WEIGHT, benchmark="mean"),
    "weights, clusters": arrays(
        LOW, False, sample_weight=WEIGHTS, cluster=SHARED_DAYS, correction="calibrated", demean=True
    ),
    "some clusters": arrays(LOW, cluster=DAYS | {"s2": None}, correction="calibrated"),
    "some weights": arrays(LOW, False, sample_weight=WEIGHTS | {"s2": None}, learner="ridge"),
    "fold labels": arrays(LOW, folds={name: days % 3 for name, days in DAYS.items()}),
    "alike columns": arrays(ALIKE, learner="lasso_cv", folds=2),
    "cut ball": arrays(LOW, loss="regret", prior=ds.Ball([0.8, 0.1, 0.1], 0.4)),
    "offset, spline": formula("y ~ ns(x0, 3) + relevel(factor(g), 'b') + offset(x1)"),
    "r's functions": formula("y ~ I(x0^2) + ifelse(u, x1, 0) + I(g %in% c('a', 'c')) + log(k + 1)"),
    "survey": survey("y ~ .", sample_weight="w", cluster="day", learner="ridge", unpenalized="x0"),
    "update": updated,
    "residuals": residuals,
    "federated, weights": federated_with_weights,
    "fit_ridge": model(ds.fit_ridge, X, Y),
    "fit_ridge, clusters": model(
        ds.fit_ridge, X, Y, "cv_1se", cluster=np.arange(90) // 9, penalty_factor=FACTORS
    ),
    "fit_ridge, folds": model(ds.fit_ridge, X, Y, folds=5, sample_weight=WIDE_WEIGHTS["s1"]),
    "fit_elastic_net": model(ds.fit_elastic_net, X, Y, folds=4, penalty_factor=FACTORS),
    "fit_lasso, factors": model(ds.fit_lasso, X, Y, penalty_factor=FACTORS, post=True),
    "fit_lasso, weights": model(ds.fit_lasso, X, Y, "cv", sample_weight=WIDE_WEIGHTS["s1"]),
    "fit_ols, weights": model(ds.fit_ols, LOW.xs["s1"], LOW.ys["s1"], sample_weight=WEIGHTS["s1"]),
    "ratio, weights": model(
        ds.fit_logistic_ratio, LOW.xs["s1"], LOW.x_target, 0.01, target_weight=TARGET_WEIGHT
    ),
    "pooled, demean": model(ds.baselines.pooled, WIDE.xs, WIDE.ys, learner="ridge", demean=True),
}


def with_events(data, intercept, seed):
    """The same covariates, with outcomes of 0 and 1 whose log-odds follow the design's means."""
    rng = np.random.default_rng(seed)
    ys = {}
    for k, (name, x) in enumerate(data.xs.items()):
        risk = expit(intercept + data.design.f(x)[:, k] / 2)
        ys[name] = 1.0 * (rng.random(len(x)) < risk)
    return replace(data, ys=ys)


EVENTS, WIDE_EVENTS = with_events(LOW, -0.5, 1), with_events(WIDE, 0, 2)
SMALL = ds.datasets.dense_linear(12, p=3, heterogeneity=0.5, seed=6).sample(25, 100, seed=3)
SMALL_EVENTS = with_events(SMALL, -2.5, 3)
COUNTS = replace(LOW, ys={s: RNG.poisson(np.exp(y / 4)) for s, y in LOW.ys.items()})
PATIENTS = LABELLED.assign(y=np.array(["no", "yes"])[np.hstack([*EVENTS.ys.values()]).astype(int)])


def on_link(data, target=True, **options):
    """A logistic or Poisson fit's estimates, with each source's coefficients."""

    def call():
        x_target = data.x_target if target else None
        fit = ds.drol_fit(data.xs, data.ys, x_target, demean=False, **options)
        return estimates(fit) | {"links": np.ravel(fit.source_coef.iloc[:5, :3]).tolist()}

    return call


def patients(text, **options):
    return lambda: estimates(ds.drol(text, PATIENTS, "source", TARGET, demean=False, **options))


def with_a_classifier_as_benchmark():
    classifier = LogisticRegression(tol=1e-9).fit(EVENTS.xs["s1"], EVENTS.ys["s1"])
    return arrays(EVENTS, learner="glm", family="binomial", benchmark=classifier)()


def few_labels():
    fit = ds.drol_fit(
        EVENTS.xs, EVENTS.ys, EVENTS.x_target, learner="glm", family="binomial", demean=False
    )
    return {"numbers": ds.label_weights(fit, EVENTS.xs["s2"], EVENTS.ys["s2"]).tolist()}


def compared():
    models = {"pooled": ds.baselines.pooled(EVENTS.xs, EVENTS.ys, learner="glm", family="binomial")}
    table = ds.baselines.compare(models, EVENTS.xs, EVENTS.ys, benchmark="mean")
    return {"numbers": np.ravel(table).tolist()}


def drawn(design, learner="auto"):
    """A design's truth, a seeded sample from it, and the error of a fit to that sample."""

    def call():
        data = design.sample(60, 80, seed=7)
        fit = ds.drol_fit(data.xs, data.ys, data.x_target, learner=learner, correction="none")
        rows = data.x_target[:2]
        parts = [
            design.gamma, design.weights, design.noise, design.target_mean[:3], design.ratio(rows),
            design.f_star(rows), rows[:, :3], data.ys["s2"][:3], design.sample_target(2, 3)[:, :3],
            [design.error(fit), design.error(fit, np.eye(len(design.noise))[0], n_test=500)],
        ]  # fmt: skip
        return {"numbers": np.concatenate([np.ravel(part) for part in parts]).tolist()}

    return call


def rate():
    def plug_in(data):
        return ds.drol_fit(data.xs, data.ys, data.x_target, correction="none")

    study = ds.theory.rate_study(LOW.design, plug_in, [50, 200], rounds=3, seed=2)
    return {"numbers": [*np.ravel(study.errors), study.slope.slope, study.slope.upper]}


def bounds():
    theory, gamma = ds.theory, LOW.design.gamma
    numbers = [
        theory.plugin_bound(0.2, 1.5, 300, diameter=0.4, t=2),
        theory.corrected_bound(0.2, 1.5, 100, 3000, eta=0.3),
        theory.high_dimensional_bound(500, 64_000, 200, 4, 1.0, s_ratio=3),
        theory.high_dimensional_bound(500, 1000, 200, 4, 1.0, corrected=False),
        theory.reward_gap_bound(0.3, 1.1),
        theory.weight_error_bound(gamma + 0.01, gamma),
        theory.prior_bound(0.2, gamma),
    ]
    return {"numbers": numbers}


FAMILIES_AND_DESIGNS = {
    "logistic": on_link(EVENTS, learner="glm", family="binomial", benchmark="mean"),
    "logistic, calibrated": on_link(
        EVENTS, learner="glm", family="binomial", correction="calibrated"
    ),
    "logistic, weights": on_link(
        EVENTS, learner="glm", family="binomial", sample_weight=WEIGHTS, cluster=DAYS
    ),
    "logistic, separable": on_link(
        SMALL_EVENTS, learner="glm", family="binomial", correction="none"
    ),
    "logistic_l1": on_link(WIDE_EVENTS, learner="lasso", family="binomial", unpenalized=[1]),
    "logistic_cv": on_link(WIDE_EVENTS, False, learner="lasso_cv", family="binomial", folds=2),
    "logistic_post": on_link(
        WIDE_EVENTS, learner="lasso_post", family="binomial", sample_weight=WIDE_WEIGHTS
    ),
    "logistic, borrow": on_link(EVENTS, learner="glm", family="binomial", borrow=True),
    "logistic_l1, borrow": on_link(WIDE_EVENTS, learner="lasso", family="binomial", borrow=True),
    "logistic_cv, borrow": on_link(
        EVENTS, learner="lasso_cv", family="binomial", borrow=True, correction="none"
    ),
    "logistic_post, borrow": on_link(
        EVENTS,
        learner="lasso_post",
        family="binomial",
        borrow=True,
        sample_weight=WEIGHTS,
        unpenalized=[0],
    ),
    "logistic, shared": on_link(
        EVENTS, learner="glm", family="binomial", borrow="shared", sample_weight=WEIGHTS
    ),
    "logistic, shared, small": on_link(
        SMALL_EVENTS,
        False,
        learner="glm",
        family="binomial",
        borrow="shared",
        correction="none",
    ),
    "logistic_l1, shared": on_link(
        WIDE_EVENTS, learner="lasso", family="binomial", borrow="shared", folds=2
    ),
    "poisson": on_link(COUNTS, family="poisson", sample_weight=WEIGHTS),
    "poisson, lasso": on_link(COUNTS, family="poisson", learner="lasso", borrow=True),
    "poisson, regret": on_link(COUNTS, family="poisson", loss="regret", benchmark="mean"),
    "poisson, squared error": on_link(COUNTS, family="poisson", loss="squared_error"),
    "fit_ridge, events": model(ds.fit_ridge, X, WIDE_EVENTS.ys["s1"], family="binomial", folds=4),
    "classifier": arrays(EVENTS, learner=LogisticRegression(tol=1e-9), demean=False),
    "classifier as benchmark": with_a_classifier_as_benchmark,
    "linear on events": arrays(EVENTS, demean=True, target_mean=0.3),
    "two levels": patients("y ~ x0 + x1 + g", learner="glm", family="binomial"),
    "two levels, classifier": patients("y ~ x0 + x1 + g", learner=LogisticRegression(tol=1e-9)),
    "two levels, borrow": patients(
        "y ~ x0 + g + C(k)", learner="glm", family="binomial", borrow=True
    ),
    "shared, ridge": arrays(WIDE, learner="ridge", borrow="shared", demean=True),
    "shared, ols": arrays(SMALL, False, learner="ols", borrow="shared", correction="none"),
    "shared, lasso": arrays(
        WIDE, borrow="shared", sample_weight=WIDE_WEIGHTS, unpenalized=[2], cluster=SHARED_LINES
    ),
    "shared, estimator": arrays(LOW, learner=Ridge(30), borrow="shared", folds=2),
    "borrow, regret": arrays(LOW, borrow=True, loss="regret", prior=ds.Box(0.1, 0.6)),
    "lasso_post": arrays(WIDE, learner="lasso_post", borrow=True, correction="calibrated"),
    "target_mean": arrays(LOW, demean=True, target_mean=3.0, correction="calibrated"),
    "target_mean, offset": formula("y ~ x0 + offset(x1)", demean=True, target_mean=3.0),
    "label_weights": few_labels,
    "compare": compared,
    "pooled, logistic": model(
        ds.baselines.pooled, EVENTS.xs, EVENTS.ys, learner="glm", family="binomial", demean=True
    ),
    "pooled, logistic_cv": model(
        ds.baselines.pooled,
        WIDE_EVENTS.xs,
        WIDE_EVENTS.ys,
        learner="lasso_cv",
        family="binomial",
        demean=True,
    ),
    "weighted, logistic": model(
        ds.baselines.importance_weighted,
        EVENTS.xs,
        EVENTS.ys,
        EVENTS.x_target,
        learner="glm",
        family="binomial",
    ),
    "design, dense": drawn(ds.datasets.dense_linear(correlation=0.5, noise=[0.5, 1, 2])),
    "design, sparse": drawn(
        ds.datasets.sparse_linear(p=30, s=4, correlation=-0.3, seed=5), "lasso"
    ),
    "design, appendix": drawn(ds.datasets.appendix_b2(3, 20), "lasso"),
    "design, section 5": drawn(ds.datasets.section5(seed=1, centred=True)),
    "rate_study": rate,
    "bounds": bounds,
}
CALLS = BASIC | WITH_OPTIONS | FAMILIES_AND_DESIGNS
RECORD = Path(__file__).with_name("estimates.json")

if __name__ == "__main__":
    lines = []
    for name, call in CALLS.items():
        found = {k: v if k == "terms" else np.round(v, 7).tolist() for k, v in call().items()}
        lines.append(f" {json.dumps(name)}: {json.dumps(found)}")
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
