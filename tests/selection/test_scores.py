"""The scores equal those of a slow route through the public interface, and nothing leaks."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import drol_stats as ds

pytestmark = [
    pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning"),
    pytest.mark.usefixtures("one_split"),
]

PLAIN = {"a": {"correction": "none"}}


def trials(seed=0, lines=48):
    """Three sources that share their clusters, of two rows each."""
    rng = np.random.default_rng(seed)
    n = 6 * lines
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["u", "v"])
    code = np.repeat(range(3), 2 * lines)
    frame["source"], frame["line"] = np.array(list("abc"))[code], np.arange(n) % lines
    frame["y"] = code + frame.u + (code - 0.5) * frame.v + rng.normal(size=n)
    return frame


def fold_column(cv):
    return np.concatenate(list(cv.folds.values()))


def slow_scores(frame, fold, predict, demean, benchmark, w=1.0):
    rows = frame.assign(fold=fold, w=w, term=0.0)
    for a in np.unique(fold):
        training = frame[fold != a]
        model = predict(training)
        for _, held in rows[fold == a].groupby("source"):
            pair = np.array([held.y - benchmark(training, held), held.y - model(held)])
            if demean:
                pair -= np.average(pair, axis=1, weights=held.w)[:, None]
            rows.loc[held.index, "term"] = pair[0] ** 2 - pair[1] ** 2
    return [np.average(own.term, weights=own.w) for _, own in rows.groupby("source")], rows


def pooled_ols(training, demean):
    columns = training[["u", "v", "y"]]
    if demean:
        columns = columns - columns.groupby(training.source).transform("mean")
    model = ds.fit_ols(columns[["u", "v"]], columns.y)
    return lambda held: model.predict(held[["u", "v"]])


@pytest.mark.parametrize("hold_out", ["rows", "sources"])
@pytest.mark.parametrize("demean", [False, True])
def test_scores_are_those_of_separate_fits(hold_out, demean):
    frame = trials()
    tried = {
        "plug-in": {"correction": "none"},
        "calibrated": {"correction": "calibrated", "prior": ds.Box(lower=0.2)},
        "regret": {"loss": "regret"},
        "borrow": {"borrow": True, "folds": 2},
    }
    common = {"cluster": "line", "demean": demean, "benchmark": "mean", "learner": "ols"}
    cv = ds.cv_drol("y ~ .", frame, "source", candidates=tried, hold_out=hold_out, cv=3, **common)
    routes = {
        name: lambda rows, own=own: ds.drol("y ~ .", rows, "source", **common, **own).predict
        for name, own in tried.items()
    } | {"pooled ols": lambda rows: pooled_ols(rows, demean)}
    for name, route in routes.items():
        slow, _ = slow_scores(frame, fold_column(cv), route, demean, lambda t, _: t.y.mean())
        np.testing.assert_allclose(cv.by_source.loc[name], slow, atol=1e-6)
        np.testing.assert_allclose(
            cv.table.loc[name, ["worst", "mean"]].astype(float), [min(slow), np.mean(slow)], 0, 1e-6
        )
    again = ds.drol("y ~ .", frame, "source", **common, **cv.candidates[cv.winner])
    pd.testing.assert_series_equal(cv.best.predict(), again.predict())
    assert cv.best.call == again.call


def test_a_target_weights_the_rows_and_functions_see_the_frame():
    frame, target = trials(), trials(1)[["u", "v"]] + 0.3
    common = {
        "ratio": ds.known_ratio(lambda rows: np.exp(0.3 * rows["u"])),
        "benchmark": lambda rows: 0.5 * rows["v"],
        "cluster": "line",
    }
    cv = ds.cv_drol("y ~ .", frame, "source", target, candidates={"a": {}}, cv=3, **common)
    slow, _ = slow_scores(
        frame,
        fold_column(cv),
        lambda rows: ds.drol("y ~ .", rows, "source", target, **common).predict,
        False,
        lambda _, held: 0.5 * held.v,
        np.exp(0.3 * frame.u),
    )
    np.testing.assert_allclose(cv.by_source.loc["a"], slow, atol=1e-6)


def test_the_standard_error_is_by_cluster_across_sources():
    frame = trials()
    cv = ds.cv_drol(
        "y ~ .", frame, "source", candidates=PLAIN, cluster="line", learner="ols", demean=False
    )
    routes = [
        lambda rows: ds.drol("y ~ u + v", rows, "source", correction="none").predict,
        lambda rows: pooled_ols(rows, False),
    ]
    own, pooled = (slow_scores(frame, fold_column(cv), r, False, lambda *_: 0)[1] for r in routes)
    by_line = (own.term - pooled.term).groupby(frame.line).mean()
    assert cv.table.loc["a", "mean_se"] == pytest.approx(by_line.sem(), rel=1e-5)
    assert (frame.assign(fold=fold_column(cv)).groupby("line").fold.nunique() == 1).all()


@pytest.mark.parametrize("borrow", [False, True])
def test_a_held_out_outcome_reaches_no_fit(borrow):
    def outcomes_seen(frame):
        seen = []

        def learner(x, y):
            seen.append(y.copy())
            return ds.fit_ols(x, y)

        cv = ds.cv_drol(
            "y ~ .", frame, "source", candidates={"a": {}}, cv=2, folds=2, cluster="line",
            learner=learner, demean=True, borrow=borrow,
        )  # fmt: skip
        whole = len(seen)
        ds.drol("y ~ .", frame, "source", folds=2, cluster="line", learner=learner, demean=True,
                borrow=borrow)  # fmt: skip
        inner = seen[: whole - (len(seen) - whole) - (0 if borrow else 1)]  # and `pooled_fit`
        return fold_column(cv), inner[: len(inner) // 2], inner[len(inner) // 2 :]

    frame = trials()
    fold, first, second = outcomes_seen(frame)
    _, first_again, second_again = outcomes_seen(frame.assign(y=frame.y + (fold == 0) * frame.u))
    np.testing.assert_array_equal(np.concatenate(first), np.concatenate(first_again))
    assert not np.allclose(np.concatenate(second), np.concatenate(second_again))


def test_workers_and_storage_change_nothing_and_the_seed_does(arrays):
    xs, ys, target = arrays
    common = {"candidates": {"a": {}}, "cv": 2, "folds": 2}
    one = ds.cv_drol_fit(xs, ys, target, **common).table
    two = ds.cv_drol_fit(xs, ys, target, n_jobs=2, **common).table
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    stored = {name: sparse.csr_array(x) for name, x in xs.items()}
    pd.testing.assert_frame_equal(
        one, ds.cv_drol_fit(stored, ys, target, **common).table, atol=1e-5
    )
    assert not one.equals(ds.cv_drol_fit(xs, ys, target, seed=1, **common).table)


def test_a_rare_level_the_callers_function_and_fold_labels():
    def twice(values):
        return 2 * values

    frame = trials()
    frame = frame.assign(kind=["rare"] + ["usual"] * (len(frame) - 1), part=frame.line % 3)
    cv = ds.cv_drol("y ~ twice(u) + kind", frame, "source", candidates={"a": {}}, folds="part")
    assert np.isfinite(cv.by_source).all(axis=None)
    np.testing.assert_array_equal(cv.best.folds["a"], frame.part[frame.source == "a"])
