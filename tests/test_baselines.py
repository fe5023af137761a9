import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import drol_stats as ds
from drol_stats import baselines
from tests import slow_route


def stacked(data):
    return np.vstack(list(data.xs.values())), np.concatenate(list(data.ys.values()))


def test_pooled_and_target_only(data):
    expected = slow_route.ols(*stacked(data))(data.x_target)
    assert_allclose(baselines.pooled(data.xs, data.ys).predict(data.x_target), expected)
    assert_allclose(baselines.target_only(*stacked(data)).predict(data.x_target), expected)


@pytest.mark.parametrize(
    "learner",
    [
        "ols",
        GridSearchCV(LinearRegression(), {"positive": [False]}, cv=2),
        make_pipeline(StandardScaler(), LinearRegression()),
        lambda x, y, sample_weight: LinearRegression().fit(x, y, sample_weight),
    ],
)
def test_importance_weighting(data, arrays, learner):
    w = np.concatenate([slow_route.logistic(x, data.x_target)(x) for x in data.xs.values()])
    expected = LinearRegression().fit(*stacked(data), w)
    fit = baselines.importance_weighted(*arrays, learner=learner)
    assert_allclose(fit.coef, [expected.intercept_, *expected.coef_], atol=1e-8)


def test_the_weighted_lasso(wide):
    ratio = ds.known_ratio(wide.design.ratio)
    fit = baselines.importance_weighted(wide.xs, wide.ys, wide.x_target, ratio=ratio)
    x, y = stacked(wide)
    w = wide.design.ratio(x)
    z = x / np.sqrt(np.cov(x.T, aweights=w, bias=True).diagonal())
    expected = Lasso(fit.model.penalty, tol=1e-12).fit(z, y, w).predict(z)
    assert_allclose(fit.predict(x), expected, atol=1e-5)
    sigma = np.sqrt(np.average((y - expected) ** 2, weights=w))
    assert fit.model.penalty == pytest.approx(
        sigma * np.sqrt(2 * np.log(120) * (w @ w)) / w.sum(), 1e-4
    )


def test_a_learner_without_weights_is_refused(arrays):
    with pytest.raises(TypeError, match="KNeighborsRegressor does not take `sample_weight`"):
        baselines.importance_weighted(*arrays, learner=KNeighborsRegressor())


def test_group_dro_comes_close_to_the_optimum_where_pooling_does_not():
    design = ds.datasets.LinearDesign.from_coef([[2, 2, 2], [2, -1, 0], [0, 1, -1]])
    data = design.sample([12_000, 3000, 3000], 50_000)
    models = {
        "dro": baselines.group_dro(data.xs, data.ys),
        "pooled": baselines.pooled(data.xs, data.ys),
    }
    x = data.x_target
    means = list(design.f(x).T)
    worst = baselines.compare(models | {"best": design.f_star}, [x] * 3, means)["worst"]
    assert worst["pooled"] < 0.8 * worst["best"]
    assert worst["dro"] > 0.95 * worst["best"]


def test_compare_scores_all_models_on_the_same_rows():
    xs, ys = {"a": np.array([1.0, 2, 3]), "b": np.array([1.0])}, {"a": [1, np.nan, 3], "b": [-1]}
    models = {"identity": lambda x: x, "picky": lambda x: np.where(x > 2, np.nan, 0.5)}
    with pytest.warns(ds.DrolWarning, match="left out 2 rows"):
        table = baselines.compare(models, xs, ys)
    assert_allclose(table, [[1, -3, -1, -3], [0.75, -1.25, -0.25, -1.25]])


@pytest.mark.parametrize("options", [{"demean": True}, {"demean": False}, {"benchmark": "mean"}])
@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("poisson", "y ~ x + offset(log(e))"),
        ("gaussian", "y ~ x + offset(e)"),
        ("binomial", "I(y > 2) ~ x"),
    ],
)
def test_compare_agrees_with_a_fits_own_score(family, formula, options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"s": np.arange(450) % 3, "x": rng.normal(size=450)})
    data["e"] = rng.uniform(0.5, 4, 450)
    data["y"] = rng.poisson(data["e"] * np.exp(0.4 * data["x"] + data["s"] / 3))
    fit = ds.drol(formula, data, "s", family=family, correction="none", **options)
    xs = dict(list(data.groupby("s")))
    ys = {s: rows["y"] > 2 if family == "binomial" else rows["y"] for s, rows in xs.items()}
    table = baselines.compare({"fit": fit}, xs, ys, **options)
    assert_allclose(table.loc["fit", [0, 1, 2]], fit.score(data)["reward"])
    if family == "poisson" and options.get("demean"):
        y, e, counts = ys[0], xs[0]["e"], fit.predict(xs[0])
        null, refitted = (y.sum() * each / each.sum() for each in (e, counts))
        gain = np.sum(((y - null) ** 2 - (y - refitted) ** 2) / e) / e.sum()
        assert table.loc["fit", 0] == pytest.approx(gain)
