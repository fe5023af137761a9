"""`theory.reproduce` runs the paper's results, and its checks can fail."""

import ast
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import drol_stats as ds

NAMES = ds.theory.reproduce().index


@pytest.mark.parametrize("name", NAMES)
def test_the_control_fails_where_the_claim_is_within_its_error(name):
    result = ds.theory.reproduce(name, rounds=3 if name == "sparse-rate" else 8)
    table = result.table
    outside = np.maximum(table.lowest - table.measured, table.measured - table.highest)
    beyond_chance = outside > 2 * table.std_error + 1e-9
    assert table.is_control.any()
    assert beyond_chance.equals(table.is_control)
    assert len(result.plot(Figure().subplots()).get_legend().get_texts()) == len(result.curves)
    tree = ast.parse(result.code)
    assert not [n.attr for n in ast.walk(tree) if getattr(n, "attr", "").startswith("_")]


def test_a_wrong_formula_in_the_package_would_not_hold(monkeypatch):
    assert ds.theory.reproduce("theorem-2.1", rounds=30).holds
    monkeypatch.setattr(ds, "reward_weights", ds.regret_weights)
    result = ds.theory.reproduce("theorem-2.1", rounds=30)
    assert not result.holds
    assert "does NOT hold" in str(result)


def test_a_control_that_passes_spoils_the_verdict():
    check = {"mean": ([0.9, 1.1], 0.5, 1.5)}
    assert ds.theory.Reproduction("claim", check, {}, {}).holds
    spoilt = ds.theory.Reproduction("claim", check, {"same": check["mean"]}, {})
    assert not spoilt.holds
    assert "cannot tell" in str(spoilt)


@pytest.mark.parametrize("name", ["proposition-2.2", "proposition-a.1"])
def test_the_code_runs_by_itself_and_workers_change_nothing(name, capsys):
    result, scope = ds.theory.reproduce(name, rounds=4, seed=3), {}
    exec(result.code, scope)
    assert capsys.readouterr().out.strip() == str(result)
    assert_frame_equal(ds.theory.reproduce(name, rounds=4, seed=3, n_jobs=2).table, result.table)


def test_a_near_miss_of_a_name_is_corrected():
    with pytest.raises(ds.DrolError, match="Did you mean 'theorem-4.2'"):
        ds.theory.reproduce("Theorem 4.2")


def test_a_list_of_designs_with_unequal_sources_against_a_rate():
    designs = [ds.datasets.dense_linear(p=p) for p in (2, 20, 8)]
    grid = [(900, 100, 400), 50, {"s3": 1600, "s1": 2000, "s2": 3000}]

    def error(estimate, data):
        return np.sqrt(data.design.p / min(map(len, data.ys.values())))

    def rate(design, n):
        return design.p / min(n.values() if isinstance(n, dict) else np.atleast_1d(n))

    study = ds.theory.rate_study(designs, len_of, grid, rounds=2, error=error, rate=rate)
    assert_allclose(study.errors.columns, [0.02, 0.4, 0.005])
    assert study.slope.slope == pytest.approx(0.5)
    with pytest.raises(ds.DrolError, match="3 designs for 2 sizes"):
        ds.theory.rate_study(designs, len_of, [10, 20])


def len_of(data):
    return len(data.x_target)


def test_mean_errors_give_a_slope_and_no_standard_error():
    line = ds.theory.loglog_slope([1, 4, 16], [1, 0.5, 0.25])
    assert line.slope == pytest.approx(-0.5)
    assert np.isnan([line.standard_error, line.lower]).all()


def test_a_failing_example_prints_a_samples_short_form():
    from hypothesis import Phase, given, settings

    @settings(max_examples=1, database=None, deadline=None, phases=[Phase.generate])
    @given(ds.testing.samples())
    def fails(data):
        raise ArithmeticError

    with pytest.raises(ArithmeticError) as failure:
        fails()
    (note, *_) = failure.value.__notes__
    assert "labelled rows" in note
    assert len(note.splitlines()) < 6


@pytest.mark.parametrize("design", [ds.datasets.dense_linear(), ds.datasets.section5()])
def test_a_design_pickles(design):
    again = pickle.loads(pickle.dumps(design))
    assert_allclose(again.sample(5, 5).ys["s2"], design.sample(5, 5).ys["s2"])
