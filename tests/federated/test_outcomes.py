"""Messages carry the family and the coding of the outcome."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import Ridge

import drol_stats as ds
from drol_stats.federated import read_message, write_message

HERE = Path(__file__).parent
RNG = np.random.default_rng(3)
XS = dict(zip("ab", RNG.normal(size=(2, 150, 3)), strict=True))
TARGET = RNG.normal(0.2, 1, (200, 3))
LINKS = {"a": XS["a"] @ [0.8, -0.4, 0], "b": XS["b"] @ [0.3, 0.6, 0]}
OUTCOMES = {
    "gaussian": {s: eta + RNG.normal(size=150) for s, eta in LINKS.items()},
    "binomial": {
        s: pd.Categorical.from_codes(1 * (RNG.random(150) < expit(eta)), ["well", "ill"])
        for s, eta in LINKS.items()
    },
    "poisson": {s: RNG.poisson(np.exp(eta)) for s, eta in LINKS.items()},
}


@pytest.fixture
def sent(tmp_path):
    def through_a_file(message):
        write_message(message, tmp_path / "message.json")
        return read_message(tmp_path / "message.json")

    return through_a_file


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize(
    "options", [{}, {"learner": "ridge"}, {"learner": "lasso", "refit": False}], ids=str
)
def test_messages_give_the_central_fit(family, options, sent):
    ys = OUTCOMES[family]
    fits = [sent(ds.fit_source(XS[s], ys[s], s, family=family, **options)) for s in XS]
    parts = [sent(ds.correct_source(XS[s], ys[s], s, fits, TARGET, demean=True)) for s in XS]
    found = ds.aggregate(fits, parts, TARGET, demean=True, target_mean=0.4)
    central = ds.drol_fit(XS, ys, TARGET, family=family, demean=True, target_mean=0.4, **options)
    assert_allclose(found.predict(), central.predict(), rtol=1e-9)
    assert found.warnings == central.warnings
    assert ("'ill'" in repr(found)) == (family == "binomial")


def test_sites_that_code_the_event_differently_are_refused(sent):
    ys = OUTCOMES["binomial"]
    one = ds.fit_source(XS["a"], ys["a"], "a", family="binomial")
    other = ds.fit_source(XS["b"], np.asarray(ys["b"]), "b", family="binomial")
    with pytest.raises(ds.DrolError, match="code the outcome differently"):
        ds.aggregate([sent(one), sent(other)], None, TARGET)


def test_a_users_learner_stays_the_users_whatever_its_name(sent):
    def ridge(x, y):
        return Ridge().fit(x, y)

    y = OUTCOMES["gaussian"]["a"]
    assert not sent(ds.fit_source(XS["a"], y, learner=ridge)).built_in
    assert sent(ds.fit_source(XS["a"], y, learner="ridge")).built_in


def test_a_changed_link_does_not_match_the_fingerprint(tmp_path):
    content = json.loads((HERE / "version4" / "a.models.json").read_text())
    content["model"]["family"] = "gaussian"
    (tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.raises(ds.DrolError, match="fingerprint"):
        read_message(tmp_path / "a.json")
