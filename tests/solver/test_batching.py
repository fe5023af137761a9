"""Problems that are solved together, against the same problems alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import drol_stats as ds


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("p", "penalty"), [(4, None), (150, "theory")])
def test_each_fold_fit_is_the_fit_of_its_rows_alone(p, penalty, storage):
    data = ds.datasets.sparse_linear(6, p, 3, shift=1).sample(150, 400)  # two batches of ratios
    xs = {name: storage(x) for name, x in data.xs.items()}
    fit = ds.drol_fit(xs, data.ys, storage(data.x_target), learner="lasso")
    for name, x in data.xs.items():
        for a, ratio in enumerate(fit.source_corrections[name].ratio_models):
            rest = fit.folds[name] != a
            assert_allclose(
                ratio.coef, ds.fit_logistic_ratio(x[rest], data.x_target, penalty).coef, atol=1e-7
            )
            alone = ds.fit_lasso(x[rest], data.ys[name][rest])
            assert_allclose(fit.source_fits[name].fold_models[0][a].coef, alone.coef, atol=1e-7)


def test_a_separable_fold_is_found_after_one_that_is_not():
    rng = np.random.default_rng(0)
    x, target = rng.normal(size=(2, 300, 2))
    x[:, 1], target[:, 1] = np.arange(300) == 3, np.arange(300) % 3 == 0  # fold 3 lacks the one
    options = {"folds": [np.arange(300) % 5]}
    fit = ds.drol_fit([x], [x[:, 0]], target, **options)
    methods = [model.method for model in fit.source_corrections[0].ratio_models]
    assert methods == ["logistic"] * 3 + ["logistic_l1", "logistic"]
    with pytest.raises(ValueError, match="fold 3: The source and target rows are separable"):
        ds.drol_fit([x], [x[:, 0]], target, ratio="logistic", **options)


def test_columns_that_all_but_tie_are_fitted():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 40))
    x[:, 1] = x[:, 0] + 1e-5 * rng.normal(size=60)
    assert_allclose(ds.fit_lasso(x, y := x[:, 1] + x[:, 2]).predict(x), y, atol=1e-4)


def test_a_large_origin_does_not_blur_the_certificate():
    rng = np.random.default_rng(0)
    x, target = rng.normal(size=(200, 3)), rng.normal(0.3, size=(300, 3))
    far = ds.fit_logistic_ratio(x + [1e9, 0, 0], target + [1e9, 0, 0], 1e-6)
    assert_allclose(far.coef, ds.fit_logistic_ratio(x, target, 1e-6).coef, atol=1e-5)
