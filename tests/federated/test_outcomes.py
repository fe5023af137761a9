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
    parts = [sent(ds.correct_source(XS[s], ys[s], s, fits, TARGET, target_mean=0.4)) for s in XS]
    found = ds.aggregate(fits, parts, TARGET)
    central = ds.drol_fit(XS, ys, TARGET, family=family, demean=True, target_mean=0.4, **options)
    assert_allclose(found.predict(), central.predict(), rtol=1e-9)
    assert found.warnings == central.warnings
    assert ("'ill'" in repr(found)) == (family == "binomial")


@pytest.mark.parametrize("has_events", [True, False])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_steps_have_the_defaults_of_the_central_fit(family, has_events, sent):
    xs = XS | {"c": XS["a"][:90] + 0.3}
    ys = {s: getattr(y, "codes", y) for s, y in OUTCOMES[family].items()}
    ys["c"] = ys["a"][:90] * (np.arange(90) % 2) * has_events
    fits = [sent(ds.fit_source(xs[s], ys[s], s, family=family)) for s in xs]
    parts = [sent(ds.correct_source(xs[s], ys[s], s, fits, TARGET)) for s in xs]
    central = ds.drol_fit(xs, ys, TARGET, family=family)
    for given, correction in [(parts, "onestep"), (parts, "calibrated"), (None, "none")]:
        found = ds.aggregate(fits, given, TARGET, correction=correction)
        expected = central.update(correction=correction)
        assert_allclose(found.gamma_raw, expected.gamma_raw, rtol=1e-8)
        assert_allclose(found.predict(), expected.predict(), rtol=1e-6)
    found = ds.aggregate(fits, parts, TARGET)
    assert np.ptp(found.predict_sources(TARGET).mean()) < 1e-8
    assert_allclose(found.confint("value"), central.confint("value"), atol=1e-7)


def test_a_correction_holds_for_one_mean_unless_the_family_is_gaussian():
    def corrected(family, **options):
        ys = OUTCOMES[family]
        fits = [ds.fit_source(XS[s], ys[s], s, family=family, demean=True) for s in XS]
        return fits, [ds.correct_source(XS[s], ys[s], s, fits, TARGET, **options) for s in XS]

    found = ds.aggregate(*corrected("gaussian"), TARGET, target_mean=0.4)
    assert found.predict().mean() == pytest.approx(0.4)
    for options in ({}, {"target_mean": 2}):
        with pytest.raises(ds.DrolError, match="again, with target_mean=0.4"):
            ds.aggregate(*corrected("poisson", **options), TARGET, target_mean=0.4)


def test_an_old_binomial_correction_under_demean_must_be_made_again():
    folder = HERE / "version4-logistic"
    fits, parts = (
        [read_message(folder / f"{s}.{kind}.json") for s in "ab"]
        for kind in ("models", "correction")
    )
    stored = json.loads((folder / "expected.json").read_text())
    target = pd.DataFrame(stored["target"])
    with pytest.raises(ds.DrolError, match="earlier release.*Run `correct_source` again"):
        ds.aggregate(fits, parts, target, demean=True)

    xs = {s: pd.DataFrame(rows) for s, rows in stored["rows"].items()}
    ys = {s: x.pop("y") for s, x in xs.items()}
    again = [ds.correct_source(xs[s], ys[s], s, fits, target) for s in xs]
    central = ds.drol_fit(xs, ys, target, family="binomial", learner=["glm", "lasso"], folds=2)
    assert_allclose(ds.aggregate(fits, again, target).gamma_raw, central.gamma_raw, rtol=1e-6)


@pytest.mark.parametrize(
    ("old", "built_in", "new"),
    [
        ("logistic", True, "glm"),
        ("logistic_l1", True, "lasso"),
        ("logistic_cv", True, "lasso_cv"),
        ("logistic_post", True, "lasso_post"),
        ("logistic", False, "logistic"),
    ],
)
def test_the_old_names_of_binomial_learners_are_migrated(old, built_in, new, tmp_path):
    content = json.loads((HERE / "version4-logistic" / "a.models.json").read_text())
    (tmp_path / "a.json").write_text(json.dumps(content | {"learner": old, "built_in": built_in}))
    fit = read_message(tmp_path / "a.json")
    assert (fit.learner, fit.family) == (new, "binomial")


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
