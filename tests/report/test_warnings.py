import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import drol_stats as ds

Design = ds.datasets.LinearDesign.from_coef
SLOPES = np.array([[1, 0.2, 0.3], [0.2, 1, 0.3], [0.3, 0.2, 1], [0.5, 0.5, 0.5]])
SCARCE = {"n": 20, "folds": 2, "learner": "ols"}


def fit(design, n=500, level=0, **options):
    data = design.sample(n, 2000)
    return ds.drol_fit(
        data.xs, {s: y + level for s, y in data.ys.items()}, data.x_target, **options
    )


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
@pytest.mark.parametrize("design", [Design(SLOPES, [0.4, 0, 0, 0]), ds.datasets.sparse_linear(s=8)])
def test_a_healthy_fit_warns_of_nothing(design, loss):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "Warnings" not in str(fit(design, loss=loss).summary())


@pytest.mark.parametrize(
    ("design", "options", "words"),
    [
        (Design(SLOPES, [2.5, 0, 0, 0]), {}, "Poor overlap.*of 500 rows, largest ratio"),
        (Design(SLOPES, [30, 0, 0, 0]), {}, "Separation"),
        (Design(SLOPES), {"ratio": ds.known_ratio(lambda x: np.exp(5 * x[:, 0]))}, "mostly noise"),
        (Design(SLOPES[:, [0, 0, 1]]), SCARCE, "projected.*moved the predictions"),
        (Design([[1, -1], [1, -1]]), {}, "share no signal"),
        (Design(SLOPES), {"level": 50}, "not centred.*benchmark='mean'"),
    ],
)
def test_each_trouble_is_named_once_and_shown_in_the_summary(design, options, words):
    with pytest.warns(ds.DrolWarning, match=words) as caught:
        found = fit(design, **options)
    assert (
        [str(w.message) for w in caught] == list(found.warnings) == list(found.summary().warnings)
    )


def with_two_equal_sources():
    xs, ys, target = (data := Design(SLOPES[:, :2]).sample(300, 1000)).xs, data.ys, data.x_target
    names = ["s1", "s1", "s2"]
    return ds.drol_fit(
        [xs[s] for s in names], [ys[s] for s in names], target, correction="none",
        cluster=[np.arange(300)] * 3,
    )  # fmt: skip


def test_what_leaves_the_predictions_alone_is_a_note():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = with_two_equal_sources()
    assert "not identified" in "".join(found.notes)
    assert set(found.notes) <= set(found.summary().notes)
    assert "warning" not in repr(found)
    assert "not identified" not in "".join(found.update(prior=ds.Ball([0.4, 0.3, 0.3], 0)).notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_repair_is_not_a_warning(seed):
    data = Design(SLOPES[:, [0, 0, 0, 0, 1]]).sample(300, 1000, seed=seed)
    found = ds.drol_fit(data.xs, data.ys, data.x_target)
    assert np.linalg.eigvalsh(found.gamma_raw)[0] < 0
    assert found.warnings == ()


def test_sources_that_differ_mostly_in_level():
    data = Design(SLOPES).sample(300, 1000)
    ys = {name: y + 20 * k for k, (name, y) in enumerate(data.ys.items())}
    with pytest.warns(
        ds.DrolWarning, match="mostly in their means. Those make up over 99%.*demean=True"
    ):
        ds.drol_fit(data.xs, ys, data.x_target)
    found = ds.drol_fit(data.xs, ys, data.x_target, demean=True)
    assert found.warnings == ()
    assert "is a guess" in dict(found.summary().method)["Intercept"]


def test_warnings_come_before_the_results():
    found = fit(Design(SLOPES), level=50)
    summary = found.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert text.index("not centred") < text.index("Loss")
    assert "There is 1 warning" in repr(found)


def test_the_remedies_work():
    assert fit(Design(SLOPES), level=50, benchmark="mean").warnings == ()
    assert (
        fit(Design([[1, -1], [1, -1]]), prior=ds.Box([0.8, 0], 1), correction="none").warnings == ()
    )


def said(fit, words):
    return any(words in text for text in fit.warnings)


def test_a_few_heavy_rows_or_one_cluster_carry_a_source(data, arrays):
    heavy = {"s1": np.append(9999, np.ones(149)), "s2": None, "s3": None}
    lumped = {"s1": np.maximum(np.arange(150), 120), "s2": None, "s3": None}
    for options, words in (
        ({"sample_weight": heavy}, "'s1' (1.0 of 150 rows)"),
        ({"cluster": lumped}, "'s1' (1.5 of 30 clusters)"),
        ({"target_weight": np.append(9999, np.ones(399))}, "`target_weight`"),
    ):
        fit = ds.drol_fit(*arrays, folds=2, **options)
        assert said(fit, words)
        with pytest.raises(ds.DrolError, match="10 independent rows or clusters"):
            fit.confint("weights")
    mild = {name: 1 + np.arange(len(y)) % 3 for name, y in data.ys.items()}
    assert not said(ds.drol_fit(*arrays, sample_weight=mild), "heavy")


@pytest.mark.parametrize("options", [{}, {"loss": "regret"}, {"unpenalized": [0]}])
def test_a_lasso_that_selects_nothing(options):
    rng = np.random.default_rng(0)
    xs, ys = rng.normal(size=(2, 40, 300)), 3 + rng.normal(size=(2, 40))
    options = options | {"learner": "lasso"}
    assert said(ds.drol_fit(xs, ys, correction="none", **options), "'lasso_cv' shrinks less")
    ys[0] += 3 * xs[0, :, 5]
    assert not said(ds.drol_fit(xs, ys, correction="none", **options), "selected no column")


def test_predictions_that_are_no_probabilities():
    rng = np.random.default_rng(0)
    xs = rng.uniform(size=(2, 300, 1))
    ys = 1.0 * (rng.uniform(size=(2, 300)) < 0.3 + 0.4 * xs[..., 0])
    fit = ds.drol_fit(xs, ys, correction="none")
    assert "[0, 1]" not in " ".join(fit.warnings + fit.notes)
    assert said(fit.update(x_target=xs[0] + 3), "outside [0, 1]")
    assert not said(ds.drol_fit(xs, 2 * ys, xs[0] + 3, correction="none"), "outside [0, 1]")
    with pytest.warns(ds.DrolWarning, match=r"outside \[0, 1\]"):
        fit.predict(xs[0] - 3)


def test_a_target_without_variance_is_not_blamed_on_the_models():
    data = ds.datasets.dense_linear(p=3).sample(80, 1)
    with pytest.warns(ds.DrolWarning, match="No model's predictions vary over the target"):
        ds.drol_fit(data.xs, data.ys, data.x_target, demean=True, correction="none")


def test_borrowing_by_least_squares_is_noted_to_change_no_model(arrays):
    alone, borrowed = (ds.drol_fit(*arrays, borrow=borrow) for borrow in (False, True))
    np.testing.assert_allclose(borrowed.source_coef, alone.source_coef, atol=1e-8)
    assert any("leaves their models as they were" in note for note in borrowed.notes)
    for other in (alone, borrowed.update(borrow="shared"), borrowed.update(learner="lasso")):
        assert not any("leaves their models" in note for note in other.notes)


def fit_to_noise(**options):
    rng = np.random.default_rng(0)
    xs, ys = rng.normal(size=(3, 100, 15)), rng.normal(size=(3, 100))
    return ds.drol_fit(xs, ys, rng.normal(size=(300, 15)), **options)


@pytest.mark.parametrize("demean", [False, True])
@pytest.mark.parametrize("loss", ["reward", "regret", "squared_error"])
def test_a_gamma_projected_to_zero_is_blamed_on_neither_the_target_nor_empty_models(loss, demean):
    with pytest.warns(ds.DrolWarning, match="no positive eigenvalue"):
        fit = fit_to_noise(loss=loss, demean=demean)
    assert np.linalg.eigvalsh(fit.gamma_raw)[-1] < 0
    assert np.std(fit.predict()) > 0.1
    assert len(fit.warnings) == 1
    assert "ModelBall" not in fit.warnings[0]
    assert not said(fit.update(correction="none"), "no positive eigenvalue")


def test_a_ball_of_models_is_said_to_restrict_nothing_under_a_zero_gamma():
    with pytest.warns(ds.DrolWarning, match="`ModelBall` restricts nothing"):
        fit = fit_to_noise(prior=ds.ModelBall([0.8, 0.1, 0.1], 0.01))
    np.testing.assert_allclose(fit.weights, 1 / 3, atol=1e-6)


def test_weights_that_the_user_fixed_are_not_called_unidentified():
    free = with_two_equal_sources()
    assert "not identified" in " ".join(free.notes)
    for prior in (ds.Ball([0.2, 0.3, 0.5], 0), ds.Hull([[0.2, 0.3, 0.5]])):
        assert "not identified" not in " ".join(free.update(prior=prior).notes)


@pytest.mark.parametrize(
    ("rows", "weight", "warns"), [(12, 0.6, True), (12, 0.1, False), (60, 0.6, False)]
)
def test_a_fit_that_leans_on_a_very_small_source(rows, weight, warns):
    data = ds.datasets.dense_linear(p=2).sample([200, 200, rows], 200)
    fit = ds.drol_fit(data.xs, data.ys, prior=ds.Ball([1 - weight, 0, weight], 0))
    assert any(f"'s3', which has only {rows} rows" in text for text in fit.warnings) == warns


@pytest.mark.parametrize(
    ("others", "p", "warns"), [(900, 10, True), (900, 2, False), (90, 10, False)]
)
def test_a_source_is_also_small_beside_its_columns_and_the_others(others, p, warns):
    data = ds.datasets.dense_linear(p=p).sample([others, others, 60], 200)
    fit = ds.drol_fit(data.xs, data.ys, prior=ds.Ball([0.2, 0, 0.8], 0))
    assert any("'s3', which has only 60 rows" in text for text in fit.warnings) == warns


def test_the_manual_lists_every_code():
    root = Path(ds.__file__).parent
    source = "".join(path.read_text(encoding="utf-8") for path in root.rglob("*.py"))
    page = (root.parent / "docs" / "warnings.md").read_text(encoding="utf-8")
    codes = set(re.findall(r'(?:Finding|warn)\(\s*"([a-z-]+)"', source))
    assert len(codes) > 30
    assert {code for code in codes if f"`{code}`" not in page} == set()
