"""What a fit can do does not depend on how it came about, or on what its learner is called."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds
from drol_stats._results.fitted import RESULTS

DATA = ds.datasets.dense_linear(p=3).sample(150, 300)


def fit(**options):
    return ds.drol_fit(DATA.xs, DATA.ys, DATA.x_target, **options)


def kinds_of_fit():
    events = {s: (y > 0).astype(float) for s, y in DATA.ys.items()}
    first = next(iter(DATA.xs))
    xs, ys = DATA.xs | {"tiny": DATA.xs[first][:2]}, DATA.ys | {"tiny": DATA.ys[first][:2]}
    linear = fit()
    return {
        "linear": linear,
        "linear plug-in": fit(correction="none"),
        "binomial or Poisson": ds.drol_fit(DATA.xs, events, DATA.x_target, family="binomial"),
        "nonlinear learner": fit(learner=DecisionTreeRegressor(max_depth=2)),
        "`folds=1`": fit(folds=1),
        "a source too small to split": ds.drol_fit(xs, ys, DATA.x_target, borrow=True),
        "from `aggregate`": ds.aggregate(
            linear.source_fits, linear.source_corrections, DATA.x_target
        ),
    }


def test_the_manual_has_the_table():
    fits = kinds_of_fit()
    rows = [["", *fits], ["---", *[":-:"] * len(fits)]]
    for result in RESULTS:
        marks = ["no" if each._fit.refusal(result) else "yes" for each in fits.values()]
        rows.append([result.calls, *marks])
    table = "\n".join("| " + " | ".join(row) + " |" for row in rows)
    page = Path(__file__).parents[2] / "docs" / "reporting.md"
    assert table in page.read_text(encoding="utf-8"), table


def test_a_plug_in_computes_what_its_intervals_need_and_keeps_its_weights():
    plug_in, corrected = fit(correction="none"), fit().update(correction="none")
    weights = plug_in.weights
    for parm in (None, "weights", "value"):
        pd.testing.assert_frame_equal(plug_in.confint(parm), corrected.confint(parm))
    assert plug_in.weights.equals(weights)
    assert not plug_in.source_corrections


@pytest.mark.parametrize("target", [True, False])
@pytest.mark.parametrize("options", [{}, {"borrow": True}, {"folds": "fold", "benchmark": "mean"}])
def test_a_pickled_plug_in_has_the_same_results(options, target):
    labelled, new = DATA.frames()
    labelled = labelled.assign(fold=np.arange(len(labelled)) % 2, g=labelled.x2 > 0)
    new = new.assign(g=new.x2 > 0) if target else None
    plug_in = ds.drol(
        "y ~ x0 + g + offset(x1)", labelled, "source", new, correction="none", **options
    )
    reopened = pickle.loads(pickle.dumps(plug_in))
    pd.testing.assert_frame_equal(reopened.confint("weights"), plug_in.confint("weights"))
    pd.testing.assert_frame_equal(reopened.effects(), plug_in.effects())
    assert_allclose(reopened.assess().lower, plug_in.assess().lower)


def test_a_copy_or_a_pickle_of_a_plug_in_can_give_its_frames_to_a_users_function():
    labelled, new = (frame.assign(old=frame["x0"] / 10) for frame in DATA.frames())
    options = {"correction": "none", "benchmark": lambda rows: rows["old"]}
    plug_in = ds.drol("y ~ x0 + x1", labelled, "source", new, **options)
    for same in (copy.deepcopy({"fit": plug_in})["fit"], pickle.loads(pickle.dumps(plug_in))):
        assert_allclose(same.confint(), plug_in.confint())


def test_fold_labels_that_hold_nothing_out_are_refused_after_a_plug_in():
    with pytest.raises(ds.DrolError, match="need cross-fitting"):
        fit(correction="none", folds=1).confint("value")


@pytest.mark.parametrize("name", ["ridge", "ols", "lasso", "logistic"])
def test_a_users_learner_may_have_any_name(name):
    wide = ds.datasets.sparse_linear(p=40, s=2).sample(60, 100)

    def results(name):
        def learner(x, y):
            return Ridge(10).fit(x, y)

        learner.__name__ = name
        found = ds.drol_fit(wide.xs, wide.ys, wide.x_target, learner=learner, ratio="none")
        return found.confint(["x0", "x1"]).to_numpy().tolist(), found.warnings, found.notes

    assert results(name) == results("mine")


@pytest.mark.parametrize("borrow", [True, "shared"])
def test_aggregate_solves_the_same_problem_as_a_fit_that_borrowed(borrow):
    found = fit(borrow=borrow)
    again = ds.aggregate(found.source_fits, found.source_corrections, DATA.x_target)
    assert_allclose(again.weights, found.weights, atol=1e-9)
    assert_allclose(found.radius_path([10.0]).weights.iloc[0], found.weights, atol=1e-6)


def test_intervals_follow_the_fits_progress(capsys):
    for progress in (True, False):
        found = fit(progress=progress)
        capsys.readouterr()
        found.confint()
        assert ("Debiasing" in capsys.readouterr().err) == progress


def test_a_large_mean_leaves_the_bound_under_demean():
    moved = {s: y + 1e9 for s, y in DATA.ys.items()}
    found = ds.drol_fit(DATA.xs, moved, DATA.x_target, demean=True)
    assert_allclose(found.assess().lower, fit(demean=True).assess().lower, rtol=1e-4)


def test_a_covariance_that_is_not_stored_is_still_there():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(12, 10, 1))
    found = ds.drol_fit(xs, xs[..., 0] + rng.normal(size=(12, 10)), ratio="none", folds=2)
    correction = found.source_corrections[0]
    terms = correction.terms.to_numpy()[:, :-1]
    assert_allclose(correction.covariance, terms.T @ terms)
    assert_allclose(ds.federated.shareable(correction).covariance, correction.covariance)
    assert vars(correction)["covariance"] is None
