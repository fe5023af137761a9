"""Random formulas fit what R's lm fits, or are refused; see tests/reference/formulas.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import drol_stats as ds

REFERENCE = Path(__file__).parents[1] / "reference"
ANSWERS = pd.read_csv(REFERENCE / "formulas_answers.csv")
ROWS = pd.read_csv(REFERENCE / "formulas_data.csv", parse_dates=["day"]).astype(
    {"f": pd.CategoricalDtype(["w", "e"]), "o": pd.CategoricalDtype(["lo", "mid", "hi"], True)}
)
DATA, NEW = ROWS[:240].assign(g=1), ROWS[240:]
LATER_COLUMNS = ["day", "Wt..kg.", ".z"]  # which the dot of the first 800 formulas lacks
# What the manual says is refused: see its section on formulas.
REFUSED = "depends on other rows|is not a number|gives no covariates|depend on the contrasts"


def digest(values):
    order = np.arange(1, len(values) + 1)
    return [np.mean(values * np.sin(order)), np.mean(values * np.cos(order**2))]


def refusal(row):
    """Why the formula is refused, or None after checking its fit against R's."""
    data = DATA.drop(columns=LATER_COLUMNS) if row.Index < 800 else DATA
    try:
        fit = ds.drol(row.formula, data, "g", learner="ols", correction="none")
    except ds.DrolError as error:
        return str(error)
    if not np.isnan(row.rows):
        assert row.rows == len(DATA), row.formula
        expected = [row.fitted1, row.fitted2]
        np.testing.assert_allclose(digest(fit.predict()), expected, 1e-6, 1e-7, err_msg=row.formula)
    if not np.isnan(row.predicted1):
        expected = [row.predicted1, row.predicted2]
        found = digest(fit.predict(NEW).to_numpy())
        np.testing.assert_allclose(found, expected, 1e-6, 1e-7, err_msg=row.formula)
    return None


@pytest.mark.parametrize("part", range(8))
def test_fitted_values_and_predictions_equal_those_of_lm(part):
    for row in ANSWERS[part::8].itertuples():
        if (reason := refusal(row)) and not np.isnan(row.rows):
            assert pd.Series([reason]).str.contains(REFUSED)[0], f"{row.formula}: {reason}"
