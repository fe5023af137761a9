import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge

import drol_stats as ds


def raised(ys):
    return {s: y + level for (s, y), level in zip(ys.items(), (40, 0, -7), strict=True)}


@pytest.mark.parametrize("learner", ["ols", "ridge", KernelRidge(kernel="rbf")], ids=str)
@pytest.mark.parametrize("borrow", [False, True])
def test_a_sources_level_changes_nothing_but_the_guess(arrays, learner, borrow):
    xs, ys, target = arrays
    options = {"learner": learner, "demean": True, "borrow": borrow}
    fits = [ds.drol_fit(xs, own, target, **options) for own in (ys, raised(ys))]
    for loss in ("reward", "squared_error", "regret"):
        for correction in ("none", "onestep", "calibrated"):
            plain, moved = (fit.update(loss=loss, correction=correction) for fit in fits)
            assert_allclose([*moved.weights, moved.value], [*plain.weights, plain.value], atol=1e-7)
            assert_allclose(moved.predict() - plain.predict(), (150 * 40 - 203 * 7) / 523)
            assert_allclose(moved.predict(target[:5]), moved.predict()[:5])


def test_gamma_by_the_slow_route(data, arrays):
    xs, ys, target = arrays
    ratio = ds.known_ratio(data.design.ratio)
    fit = ds.drol_fit(*arrays, demean=True, ratio=ratio, benchmark=lambda x: x[:, 0] ** 2)

    def u(a, x):
        models = [ds.fit_ols(xs[s][fit.folds[s] != a], ys[s][fit.folds[s] != a]) for s in xs]
        return np.column_stack([model.predict(x) - x[:, 0] ** 2 for model in models])

    gamma = np.mean([np.cov(u(a, target).T, ddof=0) for a in range(5)], axis=0)
    for k, s in enumerate(xs):
        own, w = np.empty((len(ys[s]), 3)), data.design.ratio(xs[s])
        residuals = np.empty(len(w))
        for a in range(5):
            held, x = fit.folds[s] == a, xs[s][fit.folds[s] == a]
            own[held] = u(a, x) - u(a, target).mean(axis=0)
            residuals[held] = u(a, x)[:, k] + x[:, 0] ** 2 - ys[s][held]
        residuals -= np.average(residuals, weights=w)
        bias = np.average(own * residuals[:, None], 0, w)
        gamma[k] -= bias
        gamma[:, k] -= bias
        assert fit.noise_variance[s] == pytest.approx(np.average(residuals**2, weights=w))
    assert_allclose(fit.gamma_raw, gamma)
    levels = [ds.fit_ols(xs[s], ys[s]).predict(target).mean() for s in xs]
    assert fit.predict().mean() == pytest.approx(np.average(levels, weights=[150, 170, 203]))
    assert_allclose(fit.predict(), fit.coef.iloc[0] + target @ fit.coef.iloc[1:])


def test_the_steps_agree_with_one_call(arrays):
    xs, ys, target = arrays
    fits = [ds.fit_source(xs[s], ys[s], s, demean=True) for s in xs]
    parts = [ds.correct_source(xs[s], ys[s], s, fits, target, demean=True) for s in xs]
    expected = ds.drol_fit(*arrays, demean=True)
    assert_allclose(ds.aggregate(fits, parts, target, demean=True).coef, expected.coef)
    assert_allclose(ds.aggregate(fits, parts, target).coef, expected.coef)
    with pytest.raises(ValueError, match="Pass the same `demean`"):
        ds.aggregate(fits, parts, target, demean=False)


def test_pooling_has_an_intercept_for_each_source(arrays):
    xs, ys = {s: x + k for k, (s, x) in enumerate(arrays[0].items())}, raised(arrays[1])
    design = np.hstack([np.repeat(np.eye(3), [150, 170, 203], 0), np.vstack(list(xs.values()))])
    slopes = np.linalg.lstsq(design, np.concatenate(list(ys.values())))[0][3:]
    for learner in ("ols", ds.fit_ols):
        assert_allclose(ds.baselines.pooled(xs, ys, learner=learner, demean=True).coef[1:], slopes)


def test_the_other_rivals_and_the_scores_ignore_levels(arrays):
    xs, ys, target = arrays
    tables = []
    for own in (ys, raised(ys)):
        models = {
            "weighted": ds.baselines.importance_weighted(xs, own, target, demean=True),
            "network": ds.baselines.group_dro(xs, own, steps=40, demean=True),
        }
        tables.append(ds.baselines.compare(models, xs, own, demean=True))
    assert_allclose(*tables, atol=1e-6)
    assert (tables[0]["worst"] > 0).all()
