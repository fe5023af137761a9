"""The verdict, the display and the errors."""

import re
import warnings

import numpy as np
import pytest

import drol_stats as ds
from drol_stats._selection.comparison import Comparison
from drol_stats._selection.verdict import verdict_in_words

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

QUICK = {"learner": "ols", "borrow": False, "correction": "none", "cv": 3}


def sample(conflict, seed=0, n=200):
    rng = np.random.default_rng(seed)
    xs = [rng.normal(size=(size, 3)) for size in (3 * n, n, n)]
    signs = (1, 1, 1 - conflict)
    return xs, [
        x @ [1, sign, 0] + rng.normal(size=len(x)) for x, sign in zip(xs, signs, strict=True)
    ]


def test_the_density_ratios_are_fitted_once_for_all_learners():
    def calls(candidates):
        made = []

        def ratio(x, target):
            made.append(1)
            return ds.fit_logistic_ratio(x, target)

        ds.cv_drol_fit(*sample(2), ratio=ratio, candidates=candidates, cv=2, folds=2)
        return len(made)

    assert calls({"a": {"learner": "ols"}, "b": {"learner": "ridge"}}) == calls({"a": {}})


def test_regret_has_boxes():
    cv = ds.cv_drol_fit(*sample(2), loss="regret", **QUICK)
    assert isinstance(cv.candidates["radius 0.2"]["prior"], ds.Box)
    assert not cv.failures


def test_updates_share_one_fit():
    def fits(candidates):
        calls = []

        def learner(x, y):
            calls.append(1)
            return ds.fit_ols(x, y)

        ds.cv_drol_fit(*sample(2), learner=learner, candidates=candidates, cv=2, ratio="none")
        return len(calls)

    several = {"a": {}, "b": {"loss": "regret"}, "c": {"correction": "calibrated"}}
    assert fits(several) == fits({"a": {}})


def test_the_verdict_tells_conflict_from_agreement():
    assert ds.cv_drol_fit(*sample(2), **QUICK).verdict.startswith("DRoL is better")
    verdicts = [ds.cv_drol_fit(*sample(0, seed), **QUICK).verdict for seed in range(10)]
    assert all(text.startswith("Pooling is") for text in verdicts)
    assert any("as good here" in text for text in verdicts)


@pytest.mark.parametrize("learner", ["ols", "lasso"])
@pytest.mark.parametrize(
    ("usual", "odd", "demean", "expected"),
    [
        (0, 1, False, 6),
        (0, 1, True, 6),
        (1, 0, False, 4),
        (1, 0, True, 6),
        (7.3, 8.3, False, 4),
        (7.3, 8.3, True, 6),
        (0, 100, True, 2),
        (0, 0.001, True, 12),
    ],
)
def test_with_one_odd_row_the_decimals_follow_the_outcome(learner, usual, odd, demean, expected):
    xs = list(np.random.default_rng(0).normal(size=(3, 40, 2)))
    ys = np.full((3, 40), float(usual))
    ys[0, 3] = odd
    options = QUICK | {"family": "gaussian", "learner": learner, "cv": 2}
    cv = ds.cv_drol_fit(xs, list(ys), demean=demean, **options)
    without_bound = re.sub(r"least\s\S+", "", repr(cv))  # A small bound has decimals of its own.
    assert set(map(len, re.findall(r"\.(\d\d+)", without_bound))) == {expected}


@pytest.mark.parametrize(
    ("bound", "negligible", "expected"),
    [
        (1e-19, 0.005, "could be nothing"),
        (1e-17, 1e-33, "could be nothing"),
        (2e-5, 0.005, "at least 0.00002,"),
    ],
)
def test_a_bound_that_is_only_rounding_settles_nothing(bound, negligible, expected):
    table = ds.cv_drol_fit(*sample(2), candidates={"mine": {}}, **QUICK).table
    table = table.loc[["mine", "pooled ols"]].assign(worst_lower=[bound, 0])
    found = Comparison(np.arange(2), 0, 0, 1, {}, negligible, False)
    assert expected in verdict_in_words(table, found)


def test_identical_sources_that_are_mostly_one_cluster_rarely_give_a_verdict_for_drol():
    cluster = [np.maximum(np.arange(60) - 53, 0) + 10 * source for source in range(3)]
    options = QUICK | {"cluster": cluster, "demean": True, "cv": 5, "folds": 4}

    def favours_drol(seed):
        rng = np.random.default_rng(seed)
        xs = rng.normal(size=(3, 60, 2))
        ys = xs @ [1, 0.5] + rng.normal(size=(3, 60))
        return ds.cv_drol_fit(list(xs), list(ys), **options).verdict.startswith("DRoL")

    assert np.mean([favours_drol(seed) for seed in range(30)]) <= 0.1


def test_the_verdict_says_when_the_advised_fit_explains_nothing():
    xs, ys = sample(0)
    with pytest.warns(ds.DrolWarning):
        cv = ds.cv_drol_fit(xs, [*ys[:2], -ys[2]], **QUICK)
    assert cv.verdict.startswith("DRoL is better")
    assert "explains next to nothing" in cv.verdict
    assert "next to nothing" not in ds.cv_drol_fit(*sample(2), **QUICK).verdict


def test_a_failure_names_the_source_that_was_held_out():
    def learner(x, y):
        raise RuntimeError("no model today")

    with pytest.raises(ds.DrolError, match="with source .* held out"):
        ds.cv_drol_fit(*sample(0), hold_out="sources", **(QUICK | {"learner": learner}))


def test_a_failed_default_is_reported_and_a_failed_choice_is_an_error():
    def ratio(x, target):
        raise RuntimeError("no ratio today")

    def learner(x, y):
        if len(y) < 150:
            raise RuntimeError("too few rows")
        return ds.fit_ols(x, y)

    cv = ds.cv_drol_fit(*sample(2), learner=learner, cv=2)
    assert (len(cv.failures), len(cv.table), cv.table["family"].iloc[0]) == (2, 6, "shared")
    assert "too few rows" in cv.failures["borrow"]
    assert "2 could not be fitted" in repr(cv)
    with pytest.raises(ValueError, match="'mine' could not be fitted.*no ratio today"):
        ds.cv_drol_fit(*sample(2), candidates={"mine": {"ratio": ratio}})


def test_only_the_advised_fit_warns():
    xs, ys = sample(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        cv = ds.cv_drol_fit(xs, [y + 50 for y in ys], demean=False, **QUICK)
        assert warnings.filters == before
    assert tuple(str(w.message) for w in caught) == cv.advised.warnings != ()
    assert {w.filename for w in caught} == {__file__}


def test_every_source_too_small_to_score_is_named_with_a_way_on():
    rng = np.random.default_rng(0)
    xs = {name: rng.normal(size=(n, 1)) for name, n in {"a": 40, "b": 9, "c": 8}.items()}
    ys = {name: x[:, 0] + rng.normal(size=len(x)) for name, x in xs.items()}
    options = {"demean": True, "learner": "ols", "correction": "none", "borrow": False}
    with pytest.raises(ds.DrolError, match=r"source 'b', 'c'\. To go on, set `cv` to 4"):
        ds.cv_drol_fit(xs, ys, **options)
    assert ds.cv_drol_fit(xs, ys, cv=4, **options).by_source.shape[1] == 3


def test_one_progress_bar(capsys):
    ds.cv_drol_fit(*sample(2), progress=True, **QUICK)
    assert "Cross-validation" in capsys.readouterr().err


def test_options_by_source_with_a_source_held_out():
    learners = {0: "ols", 1: "lasso", 2: "ols"}
    cv = ds.cv_drol_fit(*sample(2), hold_out="sources", **QUICK | {"learner": learners})
    assert set(cv.table.index[cv.table.pooled]) == {"pooled ols", "pooled lasso"}
    assert not cv.failures


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lerner": "ols"}, "no option 'lerner'. Did you mean 'learner'"),
        ({"cv": 1}, "`cv` must be at least 2"),
        ({"cv": 500}, "`cv` is 500, but source 1"),
        ({"cv": 150, "demean": True}, "under two rows for each fold"),
        ({"hold_out": "source"}, "Did you mean 'sources'"),
        ({"candidates": []}, "must map names"),
        ({"candidates": {}}, "is empty"),
        ({"candidates": {"a": {"cluster": None}}}, "can differ only in"),
        ({"candidates": {"a": {"loss": "mse"}}}, "Candidate 'a': `loss`"),
        ({"candidates": {"a": {"loss": "regret"}}, "loss": "reward"}, "in one place"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ds.DrolError, match=message):
        ds.cv_drol_fit(*sample(0), **options)
