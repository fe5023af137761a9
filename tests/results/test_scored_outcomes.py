"""`score` computes a formula's outcome on new rows as the fit did on the sources."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import drol_stats as ds


def rows(seed, shift):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": np.repeat(["a", "b"], 100), "x": rng.normal(size=200)})
    frame["y"] = shift + frame.x + rng.normal(size=200)
    grade = pd.cut(frame.y, [-np.inf, -1, 0, 1, np.inf], labels=["none", "mild", "bad", "worst"])
    return frame.assign(grade=grade)


OLD = rows(0, 0)
NEW = rows(1, 1).query("y > -1").assign(grade=lambda d: d.grade.cat.remove_unused_categories())


@pytest.mark.parametrize(
    ("outcome", "by_hand"),
    [
        ("I(y > median(y))", lambda d: d.y > OLD.y.median()),
        ("I(y > y.quantile(0.6))", lambda d: d.y > OLD.y.quantile(0.6)),
        ("ifelse(y > np.percentile(y, 10), 'well', 'ill')", lambda d: d.y > OLD.y.quantile(0.1)),
        ("(y - mean(y)) / sd(y)", lambda d: (d.y - OLD.y.mean()) / OLD.y.std()),
        ("y / max(y)", lambda d: d.y / OLD.y.max()),
        ("scale(y)", lambda d: (d.y - OLD.y.mean()) / OLD.y.std()),
        ("as.numeric(grade)", lambda d: 1 + np.digitize(d.y, [-1, 0, 1])),
        ("as.numeric(grade > 'mild')", lambda d: d.y > 0),
        ("cut(y, c(-Inf, median(y), Inf))", lambda d: d.y > OLD.y.median()),
    ],
)
def test_summaries_and_levels_are_those_of_the_sources(outcome, by_hand):
    options = {"family": "binomial"} if outcome.startswith(("ifelse", "cut")) else {}
    fit = ds.drol(f"{outcome} ~ x", OLD, "site", **options)
    plain = ds.drol("z ~ x", OLD.assign(z=by_hand), "site", **options)
    for new in (NEW, NEW[NEW.y > 1]):
        assert_frame_equal(fit.score(new), plain.score(new.assign(z=by_hand)))


@pytest.mark.parametrize(
    "outcome", ["y.rank()", "zscore(y)", "y - y.groupby(site).transform('mean')"]
)
def test_an_outcome_that_cannot_be_remembered_is_refused(outcome):
    zscore = stats.zscore  # noqa: F841
    fit = ds.drol(f"{outcome} ~ x", OLD, "site")
    with pytest.raises(ds.DrolError, match="depends on other rows.*`y`"):
        fit.score(NEW)
    assert fit.score(NEW, NEW.y)["rows"].sum() == len(NEW)


def test_counts_of_zero_and_one_are_still_counts():
    fit = ds.drol("I(1 * (y > 1)) ~ x", OLD, "site", family="poisson")
    assert list(fit.score(NEW, 2 * (NEW.y > 1))) == ["rows", "reward", "r2", "rmse", "deviance"]


def test_a_raw_column_is_turned_into_the_fits_outcome_wherever_outcomes_are_given():
    fit, by_hand = ds.drol("scale(y) ~ x", OLD, "site"), (NEW.y - OLD.y.mean()) / OLD.y.std()
    assert np.allclose(ds.label_weights(fit, NEW, NEW.y), ds.label_weights(fit, NEW, by_hand))
    tables = [ds.baselines.compare({"fit": fit}, [NEW], [y]) for y in (NEW.y, by_hand)]
    assert_frame_equal(*tables)
