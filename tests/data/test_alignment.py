"""A vector with an index is matched by it, or refused, wherever it enters."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds

D = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=["y", "a", "b"])
D = D.assign(g=np.arange(90) % 2, k=np.arange(90) % 3)
SORTED = D.sort_values("a")
FRAMES = {
    "sorted": SORTED,
    "filtered": SORTED[SORTED["b"] < 1],
    "with missing values": D.assign(a=D["a"].mask(D.index % 9 == 8)),
    "named": SORTED.rename(index="row {}".format),
    "repeated labels": SORTED.set_axis(np.arange(90)[::-1] // 2),
}
OUTCOMES = [
    "I(y - before)",
    "y - 2 * before / 2",
    "y - other['b']",
    "y - other.b",
    "np.subtract(y, before)",
    "y.sub(before)",
    "-before.sub(y)",
    "-other['b'].sub(y)",
    "y - ifelse(before > 0, before, before)",
    "y - np.where(before > 0, before, before)",
    "y - pmax(before, y - 100)",
]
ANOTHER_ORDER = r"another order.*\.loc\[rows\.index\].*to_numpy"


def fit(outcome, rows, before):
    other = before.to_frame("b")  # noqa: F841
    return ds.drol(f"{outcome} ~ a", rows, "g", correction="none")


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("frame", FRAMES)
def test_a_vector_of_the_callers_follows_the_rows(frame, outcome):
    rows = FRAMES[frame]
    assert_allclose(fit(outcome, rows, rows["b"]).coef, fit("y - b", rows, rows["b"]).coef)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_longer_vector_is_matched_and_an_ambiguous_one_refused(outcome):
    rows = FRAMES["filtered"]
    assert_allclose(fit(outcome, rows, D["b"]).coef, fit("y - b", rows, D["b"]).coef)
    with pytest.raises(ds.DrolError, match=ANOTHER_ORDER):
        fit(outcome, SORTED, D["b"])
    with pytest.raises(ds.DrolError):
        fit(outcome, rows.reset_index(), D["b"])
    with pytest.raises(ds.DrolError, match="only some of the rows' labels"):
        fit(outcome, D[1:-1], D["b"][2:])


@pytest.mark.parametrize("outcome", ["y - k.map(before)", "y - before[k]", "y - before.loc[k]"])
def test_a_table_to_look_up_in_is_left_alone(outcome):
    expected = fit("y - b", SORTED.assign(b=D["b"].to_numpy()[SORTED["k"]]), D["b"])
    assert_allclose(fit(outcome, SORTED, D["b"]).coef, expected.coef)


def test_pairing_that_is_hidden_from_the_formula_is_refused():
    def change(y):
        return y - D["b"]

    for outcome, words in (("change(y)", "a Series of its own"), ("y - D.b[y.index]", "no index")):
        assert_allclose(ds.drol(f"{outcome} ~ a", D, "g").coef, ds.drol("y - b ~ a", D, "g").coef)
        with pytest.raises(ds.DrolError, match=words):
            ds.drol(f"{outcome} ~ a", SORTED, "g")


def test_folds_and_other_vectors():
    x, y, labels = SORTED[["a"]], SORTED["y"], D["k"]
    for call in (
        lambda: ds.drol_fit([x], [y], folds=[labels]),
        lambda: ds.drol_fit([x], [y], folds=[[labels, labels]]),
        lambda: ds.drol_fit([x.to_numpy()], [y], cluster=[labels]),
        lambda: ds.drol_fit([x.to_numpy()], [y], sample_weight=[labels + 1]),
        lambda: ds.drol("y ~ a", SORTED.assign(g=0), "g", folds={0: labels}),
        lambda: ds.fit_source(x, y, folds=labels),
        lambda: ds.fit_lasso(x, y, "cv", folds=labels),
        lambda: ds.baselines.compare({"ols": ds.fit_ols(x, y)}, [x], [D["y"]]),
    ):
        with pytest.raises(ds.DrolError, match=ANOTHER_ORDER):
            call()
    rows = FRAMES["filtered"]
    matched = ds.drol("y ~ a", rows, "g", folds=dict.fromkeys([0, 1], labels))
    assert_allclose(matched.gamma_raw, ds.drol("y ~ a", rows, "g", folds="k").gamma_raw)


def reordered(rows):
    return pd.DataFrame(rows).iloc[:, 0].abs().sort_values()


def by_group(rows):
    return rows.groupby("k")["a"].apply(lambda values: values.abs())


@pytest.mark.parametrize(
    "options",
    [
        {"benchmark": reordered},
        {"benchmark": by_group},
        {"ratio": ds.known_ratio(reordered)},
        {"ratio": lambda x, target: SimpleNamespace(predict=reordered)},
        {"learner": lambda x, y: SimpleNamespace(predict=reordered)},
        {"learner": lambda x, y: SimpleNamespace(predict=reordered), "demean": True},
    ],
)
def test_a_result_in_another_order_is_refused(options):
    with pytest.raises(ds.DrolError, match=ANOTHER_ORDER):
        ds.drol("y ~ a", SORTED, "g", **options)


def test_a_result_under_a_fresh_index_is_read_by_position():
    fresh = ds.drol("y ~ a", SORTED, "g", benchmark=lambda rows: pd.Series(rows["b"].to_numpy()))
    assert fresh.value == ds.drol("y ~ a", SORTED, "g", benchmark=lambda rows: rows["b"]).value
