"""Each source's own coefficients, against R's `glm` with `sandwich`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "families_data.csv").assign(g="a", cluster=np.arange(120) // 4)
ANSWERS = pd.read_csv(REFERENCE / "sandwich_answers.csv")
CASES = {
    "plain": ("", {}),
    "clustered": ("", {"cluster": "cluster"}),
    "weighted": ("+ offset(log(exposure))", {"sample_weight": "weight"}),
}


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("case", CASES)
def test_against_r(family, case):
    offset, options = CASES[case]
    fit = ds.drol(f"{family} ~ x1 + x3 + x8 {offset}", DATA, "g", family=family, **options)
    expected = ANSWERS.query("family == @family and case == @case")
    columns = ["estimate", "std_error"]
    assert_allclose(fit.tidy(by_source=True).loc["a", columns], expected[columns], rtol=1e-5)


def test_one_source_has_the_table_of_the_fit():
    fit, columns = ds.drol("gaussian ~ x1 + x3", DATA, "g", cluster="cluster"), ["lower", "p_value"]
    assert_allclose(fit.tidy(by_source=True).loc["a", columns], fit.tidy()[columns])


@pytest.mark.parametrize("count", [1, 2])
def test_a_few_clusters_give_no_standard_error(count):
    data = DATA.assign(cluster=np.arange(120) % count)
    fit = ds.drol("gaussian ~ x1", data, "g", cluster="cluster", folds=1, correction="none")
    with pytest.warns(ds.DrolWarning, match="10 independent rows or clusters"):
        assert fit.tidy(by_source=True)["p_value"].isna().all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_level_with_one_row_has_no_standard_error(family):
    data = DATA.assign(rare=np.arange(120) == DATA["poisson"].argmax())
    fit = ds.drol(
        f"{family} ~ x1 + rare", data, "g", family=family, learner="glm", correction="none"
    )
    with pytest.warns(ds.DrolWarning, match="No interval for 'rare.*single row"):
        errors = fit.tidy(by_source=True)["std_error"]
    assert (
        errors.isna().tolist()
        == errors.index.get_level_values("term").str.startswith("rare").tolist()
    )


def test_what_has_no_standard_error():
    aliased = ds.drol("poisson ~ x1 + I(2 * x1)", DATA, "g", family="poisson").tidy(by_source=True)
    assert aliased["std_error"].isna().tolist() == [False, True, True]
    with pytest.raises(ds.DrolError, match=r"effects\(by_source=True\)"):
        ds.drol("gaussian ~ x1", DATA, "g", learner=DecisionTreeRegressor()).tidy(by_source=True)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    "options",
    [{"learner": "ridge"}, {"learner": "lasso", "borrow": True}, {"refit": False}],
    ids=str,
)
def test_a_penalised_source_with_enough_rows_is_refitted(family, options):
    fit = ds.drol(f"{family} ~ x1 + x3 + x8", DATA, "g", family=family, **options)
    expected = ANSWERS.query("family == @family and case == 'plain'")
    table = fit.tidy(by_source=True)
    assert_allclose(table[["debiased", "std_error"]], expected[["estimate", "std_error"]], 1e-5)
    assert not np.allclose(table["estimate"], table["debiased"])
