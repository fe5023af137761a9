import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import drol_stats as ds

DATA = ds.datasets.dense_linear(heterogeneity=2).sample(150, 300)
XS, YS, TARGET = list(DATA.xs.values()), list(DATA.ys.values()), DATA.x_target
RNG = np.random.default_rng(0)
COUNTS, TARGET_COUNTS = [RNG.integers(0, 4, 150) for _ in XS], RNG.integers(0, 4, 300)
FOLDS = [np.arange(150) % 5] * 3
WEIGHTS = {"sample_weight": COUNTS, "target_weight": TARGET_COUNTS}


@pytest.mark.parametrize("demean", [False, True])
@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
@pytest.mark.parametrize("ratio", ["none", "logistic"])
def test_whole_weights_equal_repeated_rows(ratio, loss, demean):
    # Equal mean weights, since each population's are rescaled.
    counts = [RNG.permutation(np.arange(n) % 3) for n in (150, 150, 150, 300)]
    options = {
        "learner": "ols",
        "ratio": ratio,
        "loss": loss,
        "demean": demean,
        "benchmark": "mean",
    }
    ours = ds.drol_fit(
        XS, YS, TARGET, folds=FOLDS, sample_weight=counts[:3], target_weight=counts[3], **options
    )
    xs, ys, folds = (
        [np.repeat(own, c, axis=0) for own, c in zip(values, counts, strict=False)]
        for values in (XS, YS, FOLDS)
    )
    copies = ds.drol_fit(xs, ys, np.repeat(TARGET, counts[3], axis=0), folds=folds, **options)
    for name in ("gamma_raw", "gamma_plugin", "noise_variance", "coef", "weights"):
        assert_allclose(getattr(ours, name), getattr(copies, name), atol=1e-7)
    assert_allclose(ours.diagnostics["r2"], copies.diagnostics["r2"])


@pytest.mark.parametrize("learner", ["lasso", "lasso_cv", "ridge"])
def test_the_scale_of_weights_and_the_storage_do_not_matter(learner):
    base = ds.drol_fit(XS, YS, TARGET, learner=learner, folds=2, **WEIGHTS)
    other = ds.drol_fit(
        [sparse.csr_array(x) for x in XS], YS, TARGET, learner=learner, folds=2,
        sample_weight=[c * 10.0**k for k, c in enumerate(COUNTS)], target_weight=TARGET_COUNTS / 7,
    )  # fmt: skip
    assert_allclose(other.gamma_raw, base.gamma_raw, atol=1e-6)
    assert_allclose(other.confint(), base.confint(), atol=1e-5)


def test_rows_of_weight_zero_are_left_out_and_counted():
    labelled, target = DATA.frames()
    labelled, target = labelled.assign(w=np.hstack(COUNTS)), target.assign(w=TARGET_COUNTS)
    labelled.loc[labelled["w"] == 0, "y"] = 1e9
    columns = {"sample_weight": "w", "target_weight": "w"}
    fit = ds.drol("y ~ .", labelled, "source", target, **columns)
    fewer = ds.drol("y ~ .", labelled.query("w > 0"), "source", target.query("w > 0"), **columns)
    arrays = ds.drol_fit(XS, YS, TARGET, **WEIGHTS)
    zeros = [int(np.sum(c == 0)) for c in (*COUNTS, TARGET_COUNTS)]
    for found in (fit, arrays):
        assert_allclose(found.coef, fewer.coef)
        assert found.diagnostics["dropped"].tolist() == zeros[:3]
        assert f"weight of zero: {sum(zeros[:3])} source rows, {zeros[3]} target" in str(
            found.summary()
        )
        assert np.array_equal(np.isnan(found.predict()), TARGET_COUNTS == 0)
        assert np.array_equal(found.residuals.isna(), np.hstack(COUNTS) == 0)
    assert fit.diagnostics["kish"].iloc[0] == pytest.approx(
        COUNTS[0].sum() ** 2 / np.sum(COUNTS[0] ** 2)
    )


@pytest.mark.parametrize("ratio", ["logistic", "logistic_l1", LogisticRegression()])
def test_weights_that_undo_a_shift_leave_nothing_for_the_ratio_or_the_auc(ratio):
    rng = np.random.default_rng(1)
    x, target = rng.normal(size=(3000, 2)), rng.normal([0.8, 0], size=(3000, 2))
    plain = ds.drol_fit([x], [x[:, 0]], target, ratio=ratio)
    assert plain.diagnostics["auc"].item() > 0.68
    for weights in (
        {"sample_weight": [np.exp(0.8 * x[:, 0])]},
        {"target_weight": np.exp(-0.8 * target[:, 0])},
    ):
        fit = plain.update(**weights)
        assert abs(fit.diagnostics["auc"].item() - 0.5) < 0.04
        assert np.log(fit.source_corrections[0].ratios).std() < 0.1


def test_the_steps_give_the_weighted_fit():
    own = [{"sample_weight": c, "folds": FOLDS[0]} for c in COUNTS]
    fits = [ds.fit_source(XS[k], YS[k], k, learner="ols", **own[k]) for k in range(3)]
    parts = [
        ds.correct_source(
            XS[k], YS[k], k, fits, TARGET, ratio="logistic", target_weight=TARGET_COUNTS, **own[k]
        )
        for k in range(3)
    ]
    found = ds.aggregate(fits, parts, TARGET, target_weight=TARGET_COUNTS)
    direct = ds.drol_fit(XS, YS, TARGET, learner="ols", ratio="logistic", folds=FOLDS, **WEIGHTS)
    assert_allclose(found.confint("weights"), direct.confint("weights"), atol=1e-8)
    assert found.diagnostics["dropped"].equals(direct.diagnostics["dropped"])
    with pytest.raises(ValueError, match="target_weight"):
        ds.aggregate(fits, parts, TARGET)
    with pytest.raises(ValueError, match="sample_weight"):
        ds.correct_source(XS[0][COUNTS[0] > 0], YS[0][COUNTS[0] > 0], 0, fits, TARGET)


def test_baselines_scores_and_cross_validation_follow_the_weights():
    spoilt = [np.where(np.arange(150) < 50, -y, y) for y in YS]
    weights = [np.where(np.arange(150) < 50, 1e-9, 1)] * 3
    xs, ys = [x[50:] for x in XS], [y[50:] for y in YS]
    for fit in (
        ds.baselines.pooled,
        lambda *a, **k: ds.baselines.importance_weighted(*a, TARGET, **k),
    ):
        assert_allclose(fit(XS, spoilt, sample_weight=weights).coef, fit(xs, ys).coef, atol=0.02)
    alone = ds.baselines.target_only(XS[0], spoilt[0], sample_weight=weights[0])
    assert_allclose(alone.coef, ds.baselines.target_only(xs[0], ys[0]).coef, atol=1e-6)
    models = {
        "weighted": ds.baselines.group_dro(XS, spoilt, steps=100, sample_weight=weights),
        "plain": ds.baselines.group_dro(XS, spoilt, steps=100),
    }
    table = ds.baselines.compare(models, XS, spoilt, sample_weight=weights)
    assert_allclose(table, ds.baselines.compare(models, xs, ys), atol=1e-6)
    assert table.loc["weighted", "worst"] > table.loc["plain", "worst"] + 0.3
    tried = {"candidates": {"a": {}}, "learner": "ols", "correction": "none"}
    cv = ds.cv_drol_fit(XS, spoilt, sample_weight=weights, **tried)
    assert_allclose(
        cv.by_source, ds.cv_drol_fit(xs, ys, **tried).by_source.loc[cv.table.index], atol=0.4
    )
    assert_allclose(
        ds.label_weights(cv.best, XS[0], spoilt[0], sample_weight=weights[0]),
        ds.label_weights(cv.best, xs[0], ys[0]),
        atol=1e-5,
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target_weight": np.r_[-1, np.ones(299)]}, "`target_weight` is negative in row 0"),
        ({"sample_weight": [COUNTS[0], COUNTS[1] + np.inf, None]}, "source 1 is infinite"),
        ({"sample_weight": [COUNTS[0] * np.nan] * 3}, "missing"),
        ({"sample_weight": [COUNTS[0] * 0] * 3}, "zero in every row"),
        ({"target_weight": COUNTS[0]}, "300 rows"),
        (WEIGHTS | {"learner": KNeighborsRegressor()}, "KNeighborsRegressor does not take"),
        (WEIGHTS | {"ratio": KNeighborsClassifier()}, "KNeighborsClassifier does not take"),
        (WEIGHTS | {"learner": lambda x, y: ds.fit_ols(x, y)}, "<lambda> does not take"),
        (WEIGHTS | {"ratio": lambda x, t: ds.fit_logistic_ratio(x, t)}, "target_weight"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ds.DrolError, match=cause):
        ds.drol_fit(XS, YS, TARGET, **options)
