"""glmnet as an option, and as an independent check where it is installed."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import drol_stats as ds

needs_glmnet = pytest.mark.skipif(not importlib.util.find_spec("glmnet"), reason="no glmstar")
DATA = ds.datasets.sparse_linear(2, p=20, s=3, shift=1.0).sample(120, 200)
WEIGHTS = {name: np.random.default_rng(0).uniform(0.5, 2, 120) for name in DATA.xs}


@needs_glmnet
@pytest.mark.parametrize("seed", range(10))
def test_the_lasso_agrees_with_glmnet(seed):
    from glmnet import GaussNet
    from glmnet.paths.fastnet import FastNetControl

    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 25)) + rng.uniform(0, 3) * rng.normal(size=(60, 1))
    y = x[:, :6] @ rng.normal(size=6) + rng.normal(size=60)
    penalty, factors = 10 ** rng.uniform(-2.5, 0), rng.uniform(0.5, 2, 25)
    theirs = GaussNet(
        lambda_values=np.array([penalty]),
        penalty_factor=factors.copy(),
        control=FastNetControl(thresh=1e-18),
    ).fit(x, y)
    ours = ds.fit_lasso(x, y, penalty, penalty_factor=factors)
    assert_allclose(ours.coef, theirs.coefs_[-1], atol=1e-5)


@needs_glmnet
@pytest.mark.parametrize(
    "options",
    [{}, {"sample_weight": WEIGHTS, "unpenalized": [15]}, {"demean": True}],
)
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_the_learner_agrees_with_our_cross_validated_lasso(options, storage):
    xs = {name: storage(x + k) for k, (name, x) in enumerate(DATA.xs.items())}
    theirs = ds.baselines.pooled(xs, DATA.ys, learner="glmnet", **options).model
    ours = ds.baselines.pooled(xs, DATA.ys, learner="lasso_cv", **options).model
    # Where the held-out error is flat, glmnet's loose tolerance decides its penalty.
    assert_allclose(theirs.predict(DATA.xs["s1"]), ours.predict(DATA.xs["s1"]), atol=0.1)


@needs_glmnet
def test_the_ratio_solves_our_problem_at_its_penalty():
    options = {"ratio": "glmnet", "folds": 1, "target_weight": np.linspace(1, 2, 200)}
    fit = ds.drol_fit(DATA.xs, DATA.ys, DATA.x_target, **options)
    (theirs,) = fit.source_corrections["s1"].ratio_models
    weights = {"target_weight": options["target_weight"]}
    ours = ds.fit_logistic_ratio(DATA.xs["s1"], DATA.x_target, theirs.penalty, **weights)
    assert ours.coef.any()
    assert_allclose([theirs.intercept, *theirs.coef], [ours.intercept, *ours.coef], atol=1e-3)
    assert set(fit.diagnostics["ratio"]) == {"glmnet"}


def test_without_glmnet_ties_are_solved_and_the_options_say_what_to_install():
    script = """
import sys
sys.modules["glmnet"] = None
import numpy as np, pytest, drol_stats as ds
x = np.random.default_rng(0).normal(size=(50, 2))[:, [0, 1, 0]]
shrunk = 2 - 0.1 / x[:, 0].std()
assert np.allclose(ds.fit_lasso(x, 2 * x[:, 0], 0.1).coef, [shrunk / 2, 0, shrunk / 2])
for option in ("learner", "ratio"):
    with pytest.raises(ds.DrolError, match=r"pip install 'drol-stats\\[glmnet\\]'"):
        ds.drol_fit([x], [x[:, 0]], **{option: "glmnet"})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
