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


def test_what_has_no_standard_error():
    aliased = ds.drol("poisson ~ x1 + I(2 * x1)", DATA, "g", family="poisson").tidy(by_source=True)
    assert aliased["std_error"].isna().tolist() == [False, False, True]
    with pytest.warns(ds.DrolWarning, match="only estimates for source 'a'"):
        table = ds.drol("gaussian ~ x1", DATA, "g", learner="ridge").tidy(by_source=True)
    assert table["std_error"].isna().all()
    with pytest.raises(ds.DrolError, match=r"effects\(by_source=True\)"):
        ds.drol("gaussian ~ x1", DATA, "g", learner=DecisionTreeRegressor()).tidy(by_source=True)
