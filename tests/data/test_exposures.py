"""The defaults that a frame decides: the family beside an offset, and the target's weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"s": np.arange(900) % 3, "x": RNG.normal(size=900)})
DATA["e"], DATA["w"] = RNG.uniform(0.5, 4, 900), np.exp(DATA["x"] / 2)
DATA["y"] = RNG.poisson(DATA["e"] * np.exp(0.4 * DATA["x"]))
DATA = DATA.assign(o=np.log(DATA["e"]), p=DATA["e"] / 5, event=1 * (DATA["y"] > 2))
DATA["score"] = RNG.normal(20 + DATA["o"] + DATA["x"]).round()
RATE = "y ~ x + offset(log(e))"


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (RATE, "poisson"),
        ("y ~ x + offset(np.log(e))", "poisson"),
        ("y ~ x + offset(o)", "poisson"),
        ("event ~ x + offset(log(e))", "poisson"),
        ("y ~ x", "gaussian"),
        ("y ~ x + offset(e)", "gaussian"),
        ("score ~ x + offset(o)", "gaussian"),
        ("I(y / 2) ~ x + offset(log(e))", "gaussian"),
        ("event ~ x + offset(o)", "gaussian"),
        ("event ~ x + offset(log(p / (1 - p)))", "gaussian"),
        ("event ~ x + offset(log(p)) + offset(-log(1 - p))", "gaussian"),
    ],
)
def test_counts_with_a_logarithmic_offset_are_poisson(formula, family):
    found = ds.drol(formula, DATA, "s", correction="none")
    assert found.source_fits[0].family == family
    assert_allclose(
        found.predict(), ds.drol(formula, DATA, "s", correction="none", family=family).predict()
    )


def test_a_stated_family_or_a_users_learner_decides():
    for options in ({"family": "gaussian"}, {"learner": ds.fit_ols}):
        found = ds.drol(RATE, DATA, "s", correction="none", **options)
        assert found.source_fits[0].family == "gaussian"


def test_the_targets_weights_have_the_name_of_the_sources():
    def gamma(target, **options):
        return ds.drol("y ~ x", DATA, "s", target, sample_weight="w", **options).gamma_raw

    named = gamma(DATA.rename(columns={"w": "v"}), target_weight="v")
    unweighted = gamma(DATA.drop(columns="w"))
    assert_allclose(gamma(DATA), named)
    assert_allclose(gamma(DATA.assign(one=1), target_weight="one"), unweighted)
    assert not np.allclose(named, unweighted, rtol=0.05)


def test_an_exposure_of_zero_counts_for_nothing_and_predicts_zero():
    target = DATA.assign(e=DATA["e"].mask(DATA["x"] > 1.5, 0))
    idle = target["e"] == 0
    found, without = (ds.drol(RATE, DATA, "s", t, ratio="none") for t in (target, target[~idle]))
    assert_allclose(found.gamma_raw, without.gamma_raw)
    assert_allclose(found.predict(), without.predict().reindex(target.index, fill_value=0))
    assert (found.predict(target[idle], interval="prediction") == 0).all(axis=None)
    with pytest.raises(ds.DrolError, match="exposure is zero in every row of `target`"):
        ds.drol(RATE, DATA, "s", target[idle])
    with pytest.raises(ds.DrolError, match="is infinite in source"):
        ds.drol(RATE, target, "s")
