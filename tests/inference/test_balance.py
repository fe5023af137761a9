"""The balance table against NumPy and SciPy, and its plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import drol_stats as ds

RNG = np.random.default_rng(0)


def rows(n, shift):
    frame = pd.DataFrame({"a": RNG.normal(shift, 1 + shift, n), "b": RNG.poisson(2 + shift, n)})
    return frame.assign(c=RNG.choice(["p", "q"], n), w=RNG.integers(1, 4, n))


LABELLED = rows(500, 0).assign(g=np.arange(500) % 2, y=RNG.normal(size=500))
TARGET = rows(400, 0.3)


def test_against_repeated_rows():
    """Whole weights are repeats of a row, for means and distribution functions."""
    known = ds.known_ratio(lambda frame: 1 + frame["b"])
    fit = ds.drol(
        "y ~ a + b", LABELLED, "g", TARGET, ratio=known, sample_weight="w", target_weight="w"
    )
    table = fit.balance()
    for (source, term), found in table.iterrows():
        own = LABELLED[LABELLED["g"] == source]
        there = TARGET[term].repeat(TARGET["w"])
        variance = np.cov(TARGET[term], aweights=TARGET["w"])
        for when, weights in (("before", own["w"]), ("after", own["w"] * (1 + own["b"]))):
            here = own[term].repeat(weights)
            expected = [
                (there.mean() - here.mean()) / np.sqrt(variance),
                variance / np.cov(own[term], aweights=weights),
                stats.ks_2samp(here, there, method="asymp").statistic,
            ]
            names = [f"{name}_{when}" for name in ("smd", "variance_ratio", "ks")]
            assert_allclose(found[names], expected)
    assert list(table.index) == [(0, "a"), (0, "b"), (1, "a"), (1, "b")]


def test_the_default_weights_balance_means_and_variances_and_none_changes_nothing():
    fit = ds.drol("y ~ a + b + c", LABELLED, "g", TARGET, correction="none")
    table = fit.balance()
    assert table["smd_before"].abs().max() > 0.2
    assert table["smd_after"].abs().max() < 0.02
    assert_allclose(table["variance_ratio_after"], 1, atol=0.06)
    plain = fit.update(ratio="none").balance()
    assert_allclose(plain.filter(like="after"), plain.filter(like="before"))


def test_a_large_target_is_sampled_for_the_weights_and_whole_in_the_table(monkeypatch):
    xs, ys, target = [RNG.normal(size=(300, 2))], [RNG.normal(size=300)], RNG.normal(size=(900, 2))
    whole = ds.drol_fit(xs, ys, target).balance()
    monkeypatch.setattr("drol_stats._inference.imbalance._MOST_CELLS", 0)
    sampled = ds.drol_fit(xs, ys, target).balance()
    assert_allclose(sampled.filter(like="before"), whole.filter(like="before"))
    assert whole["smd_after"].abs().max() < sampled["smd_after"].abs().max() < 0.3


@pytest.mark.parametrize(("count", "p"), [(2, 300), (12, 3)])
@pytest.mark.parametrize("statistic", ["smd", "variance_ratio", "ks"])
def test_the_love_plot_shows_the_worst_columns_first(count, p, statistic):
    xs, target = list(RNG.normal(size=(count, 60, p))), RNG.normal(size=(200, p))
    target[:, 2] = 1 + 4 * target[:, 2] + 20 * (statistic != "variance_ratio")
    fit = ds.drol_fit(xs, [x[:, 0] for x in xs], target, ratio="none", folds=2)
    ax = fit.plot("balance", statistic=statistic)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert (names[0], len(names)) == ("x2", min(p, 20))
    assert len(fit.plot("balance", source=1).get_legend().get_texts()) == 2
    pyplot.close("all")


def test_a_level_that_the_target_lacks_has_a_finite_difference():
    fit = ds.drol("y ~ a + c", LABELLED, "g", TARGET.assign(c="p"))
    row = fit.balance().iloc[1]
    assert row["smd_before"] < -0.8
    assert abs(row["smd_after"]) < 0.02


@pytest.mark.parametrize("term", ["cp", "C(cp, contr.sum)"])
def test_a_factor_of_over_two_levels_shows_every_level(term):
    heart = ds.datasets.load_heart()
    known, new = heart[heart.source == "Cleveland"], heart[heart.source == "Hungary"]
    table = ds.drol(f"y ~ sex + {term} + age", known, "source", new).balance().loc["Cleveland"]
    here, there = (rows.cp == "asymptomatic" for rows in (known, new))
    assert table.index[:2].tolist() == ["sex[T.Male]", "cp[asymptomatic]"]
    assert table["smd_before"].iloc[1] == pytest.approx((there.mean() - here.mean()) / there.std())
    assert table["ks_before"].iloc[1] == pytest.approx(abs(there.mean() - here.mean()))
