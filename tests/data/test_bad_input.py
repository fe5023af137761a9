import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import drol_stats as ds
from drol_stats._weights import program


def spoil(values, position, value):
    values = values.astype(object if isinstance(value, str) else float)
    values[position] = value
    return values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "rewards"}, "`loss` must be one of .* Did you mean 'reward'"),
        ({"learner": "LASSO"}, "`learner` .* Did you mean 'lasso'"),
        ({"learner": Ridge}, r"pass an instance: Ridge\(\)"),
        ({"learner": LogisticRegression()}, "`learner` must be a regressor"),
        ({"learner": 3}, "`learner` must be a name"),
        ({"learner": {"s1": "ols"}}, "`learner` lacks source 's2', 's3'"),
        ({"ratio": None}, "`ratio` must be a name"),
        ({"ratio": Ridge()}, "`ratio` needs `predict_proba`"),
        ({"correction": True}, "`correction` must be one of"),
        ({"benchmark": "median"}, "`benchmark` takes is 'mean'"),
        ({"benchmark": np.nan}, "`benchmark` must be finite"),
        ({"benchmark": [1, 2]}, "`benchmark` must be None"),
        ({"benchmark": lambda x: x}, "`benchmark` failed on the target: it returned shape"),
        ({"folds": 0}, "`folds` must be at least 1"),
        ({"folds": 2.5}, "`folds` must be a whole number"),
        ({"folds": 160}, "source 's1' has only 150 rows"),
        ({"folds": [np.zeros(3)] * 3}, "`folds` of source 's1' has 3 labels for 150 rows"),
        ({"folds": [np.arange(150) % 2, np.arange(170) % 3, np.arange(203) % 3]}, "must agree"),
        ({"cluster": [np.zeros(n) for n in (150, 170, 203)]}, "'s1' has only 1 clusters"),
        ({"cluster": "day"}, "`cluster` must be a list or dict"),
        ({"folds": 1, "repeats": 2}, "`repeats` needs at least two"),
        ({"refit": "yes"}, "`refit` must be True or False"),
        ({"seed": None}, "`seed` must be an integer"),
        ({"seed": -1}, "`seed` must be at least 0"),
        ({"n_jobs": 0}, "`n_jobs` must not be 0"),
        ({"progress": "yes"}, "`progress` must be"),
    ],
)
def test_options(arrays, options, message):
    with pytest.raises(ds.DrolError, match=message) as caught:
        ds.drol_fit(*arrays, **options)
    assert isinstance(caught.value, ValueError | TypeError)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: spoil(x, (4, 2), np.nan), r"column 2, has a missing value \(NaN\) in row 4"),
        (lambda x: spoil(x, (0, 1), -np.inf), "column 1, has an infinite value in row 0"),
        (lambda x: spoil(x, (3, 0), 1e200), "column 0, has a value too large"),
        (lambda x: spoil(x, (3, 0), "a"), "column 0, holds text"),
        (lambda x: np.ma.masked_greater(x, 2), "has a missing value"),
        (lambda x: x[:, :3], "has 3 columns, but 4 are expected"),
        (lambda x: x[:0], "has no rows"),
        (lambda x: x[None], "must have one row per observation"),
        (lambda x: x + 1j, "not numbers"),
        (lambda x: [[1, 2], [3]], "rows of unequal length"),
    ],
)
def test_covariates(arrays, change, message):
    xs, ys, target = arrays
    with pytest.raises(ds.DrolError, match=f"`xs` of source 's2'.*{message}"):
        ds.drol_fit(xs | {"s2": change(xs["s2"])}, ys, target)
    with pytest.raises(ds.DrolError, match=f"`x_target`.*{message}"):
        ds.drol_fit(xs, ys, change(target))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[1:], "has 169 values for 170 rows"),
        (lambda y: spoil(y, 5, np.nan), "has a missing value .* in row 5"),
        (lambda y: y.astype(str), "holds text"),
        (lambda y: np.column_stack([y, y]), "must be a vector"),
        (lambda y: None, "must hold numbers"),
    ],
)
def test_outcomes(arrays, change, message):
    xs, ys, target = arrays
    with pytest.raises(ds.DrolError, match=f"`ys` of source 's2' {message}"):
        ds.drol_fit(xs, ys | {"s2": change(ys["s2"])}, target)


def test_containers(arrays):
    xs, ys, target = arrays
    with pytest.raises(TypeError, match=r"For one source, pass \[x\]"):
        ds.drol_fit(xs["s1"], ys["s1"], target)
    with pytest.raises(ValueError, match="`ys` has 2 items for 3 sources"):
        ds.drol_fit(list(xs.values()), list(ys.values())[:2], target)
    with pytest.raises(ValueError, match="no sources"):
        ds.drol_fit([], [], target)


def test_pandas_objects_in_different_orders_are_refused(data):
    x, y = pd.DataFrame(data.xs["s1"]), pd.Series(data.ys["s1"])
    with pytest.raises(ValueError, match="in another order"):
        ds.drol_fit([x], [y[::-1]], x)


def test_a_failing_weight_solver_is_reported(arrays, monkeypatch):
    def fails(problem):
        return "NumericalError", program.Iterate(np.full(3, np.nan), np.zeros(0), np.ones(3, bool))

    monkeypatch.setattr(program, "_interior_point", fails)
    with pytest.raises(ds.SolverError, match="Clarabel .*NumericalError"):
        ds.drol_fit(*arrays)
