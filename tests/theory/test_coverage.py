import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drol_stats as ds
from drol_stats.theory import coverage_study

DESIGN = ds.datasets.LinearDesign.from_coef([[0.0, 0.0]])  # so that y is standard normal


def z_intervals(data):
    """For the two sources' means, at the levels 50% and 90%."""
    means = pd.Series({name: y.mean() for name, y in data.ys.items()})
    half = stats.norm.ppf([0.75, 0.95]) / 5
    return means - half, means + half


def test_intervals_of_known_level_and_length():
    study = coverage_study(DESIGN, z_intervals, 0, 25, rounds=400)
    table = study.table
    assert np.all(np.abs(table["coverage"] - [0.5, 0.9]) < 3 * table["coverage_se"])
    adjusted = (400 * table["coverage"] + 2) / 404
    binomial = np.sqrt(adjusted * (1 - adjusted) / 404)
    assert table["coverage_se"].tolist() == pytest.approx(binomial.tolist())
    assert table["length"].tolist() == pytest.approx([0.2698, 0.6579], abs=1e-4)
    assert table["silent_miss"].tolist() == pytest.approx((1 - table["coverage"]).tolist())
    assert study.overall["coverage"] == pytest.approx(table["coverage"].mean())


def test_a_share_of_0_or_1_is_not_certain():
    overall = coverage_study(DESIGN, lambda _: (-1, 1), 0, 5, rounds=20).overall
    assert overall[["coverage", "refused"]].tolist() == [1, 0]
    assert overall[["coverage_se", "refused_se"]].tolist() == pytest.approx([0.0564] * 2, abs=1e-4)


def test_copies_of_one_interval_are_not_taken_as_independent():
    def copies(data):
        return tuple(np.repeat(end["s1"], 9) for end in z_intervals(data))

    study = coverage_study(DESIGN, copies, 0, 25, rounds=30)
    assert study.overall["coverage_se"] == pytest.approx(study.table["coverage_se"][0])


def test_warnings_and_refusals_are_counted():
    seen = []

    def interval(data):
        seen.append(data.seed)
        kind = len(seen) % 5
        if kind == 0:
            raise ds.SolverError("No way.")
        if kind == 1:
            warnings.warn("Take care.", ds.DrolWarning, stacklevel=1)
        return {1: (1, 2), 2: (1, 3), 3: (-1, 2), 4: (np.nan, np.nan)}[kind]

    study = coverage_study(DESIGN, interval, 0, 5, rounds=10)
    found = study.overall[["coverage", "length", "warned", "refused", "silent_miss"]]
    assert found.tolist() == pytest.approx([1 / 3, 2, 0.2, 0.4, 0.2])
    assert study.messages.to_dict() == {"Take care.": 2, "No way.": 2}
    assert len(set(seen)) == 10


def test_the_whole_line_is_a_refusal():
    results = iter([(-np.inf, np.inf)] * 3 + [(1, np.inf), (-3, np.inf)])
    study = coverage_study(DESIGN, lambda _: next(results), 0, 5, rounds=5)
    found = study.overall[["coverage", "length", "refused", "silent_miss"]]
    assert found.tolist() == pytest.approx([0.5, 1, 0.6, 0.2])
    with pytest.warns(ds.DrolWarning, match="Every replication.*both were infinite"):
        coverage_study(DESIGN, lambda _: (-np.inf, np.inf), 0, 5, rounds=2)


@pytest.mark.parametrize(("category", "is_counted"), [(RuntimeWarning, 1), (FutureWarning, 0)])
def test_a_warning_is_counted_unless_it_is_about_the_code(category, is_counted, recwarn):
    def interval(data):
        warnings.warn("Take care.", category, stacklevel=1)
        return 1, 2

    study = coverage_study(DESIGN, interval, 0, 5, rounds=2)
    assert study.overall[["warned", "silent_miss"]].tolist() == [is_counted, 1 - is_counted]
    assert bool(recwarn) != is_counted


def test_a_study_of_nothing_but_refusals_says_why():
    with pytest.warns(ds.DrolWarning, match="Every replication.*`loss`"):
        study = coverage_study(DESIGN, lambda d: ds.drol_fit(d.xs, d.ys, loss=""), 0, 9, rounds=2)
    assert study.overall["refused"] == 1


def test_other_errors_are_not_refusals():
    with pytest.raises(ZeroDivisionError):
        coverage_study(DESIGN, lambda data: 1 / 0, 0, 5)


def test_a_bounds_length_is_its_distance_from_the_truth():
    study = coverage_study(DESIGN, lambda _: ([1, -np.inf], [np.inf, 2], [4, 3]), None, 5, rounds=2)
    assert study.table[["coverage", "length"]].to_numpy().tolist() == [[1, 3], [0, -1]]


def test_the_truth_is_matched_by_label_and_may_depend_on_the_sample():
    def truth(data):
        return pd.Series({name: data.ys[name].mean() for name in ("s2", "s1")})

    assert coverage_study(DESIGN, z_intervals, truth, 25, rounds=20).overall["coverage"] == 1


def test_a_formula_in_another_order_meets_its_own_truth():
    design = ds.datasets.LinearDesign.from_coef([[2, 0], [0, 1], [0, 0]])

    def interval(data):
        labelled, target = data.frames()
        return ds.drol("y ~ x1 + x0 + x2", labelled, "source", target).confint()

    study = coverage_study(design, interval, design.truth().coef, 200, rounds=2)
    assert study.intervals.loc[0, "truth"].tolist() == pytest.approx([0, 0.8, 0.4, 0])
    with pytest.raises(ds.DrolError, match="not the design's order"):
        coverage_study(design, interval, design.truth().coef.to_numpy(), 200, rounds=2)


@pytest.mark.parametrize("form", [pd.Series, dict])
def test_labelled_ends_and_truths_are_aligned(form):
    lower, upper, truth = form({"a": 0, "b": 10}), form({"b": 11, "a": 2}), form({"b": 9, "a": 1})
    for result, given in (((lower, upper), truth), ((lower, upper, truth), None)):
        study = coverage_study(DESIGN, lambda _, result=result: result, given, 5, rounds=2)
        assert study.table[["coverage", "length"]].to_numpy().tolist() == [[1, 2], [0, 1]]


@pytest.mark.parametrize(
    ("result", "truth", "named"),
    [
        (0.3, 0, r"\(bound, np.inf\)"),
        ([(0, 1), (2, 3)], [0.5, 2.5], "intervals or vectors of ends"),
        (((0, 1), (2, 3)), [0.5, 2.5], "intervals or vectors of ends"),
        ([np.arange(2)] * 3, None, "intervals or vectors of ends"),
        ((pd.Series({"a": 0}), pd.Series({"b": 1})), 0, "the same labels"),
        ((pd.Series({"s2": 0, "s1": 0}), 1), [0.2, 0.8], "not the design's order"),
        (pd.DataFrame({"reward": [1], "lower": [0]}), 0, r"lacks 'upper'.*upper=np.inf"),
        ((0, 1), DESIGN.truth(), "`value`, `weights` or `coef`"),
        ((0, 1), "value", "Give a number or a vector"),
        ((2, 1), 0, "above its upper"),
        (([0, 0], [1, 1, 1]), 0, "do not match"),
        (([0, 0], [1, 1]), [1, 2, 3], "3 values for 2"),
        ((0, 1), None, "truth once"),
        ((0, 1, 1), 1, "truth once"),
        ((0, 1), np.nan, "`truth` has a missing"),
        ((pd.Series({"a": 0}), 1), pd.Series({"b": 0}), "no entry for 'a'"),
    ],
)
def test_bad_input_is_named(result, truth, named):
    with pytest.raises(ds.DrolError, match=named):
        coverage_study(DESIGN, lambda data: result, truth, 5, rounds=2)
