"""Output that suits many small sources."""

import numpy as np
import pytest

import drol_stats as ds


def identical(count, n, seed=0):
    rng = np.random.default_rng(seed)
    xs = list(rng.normal(size=(count, n, 4)))
    return xs, [x @ [0.4, 0.3, 0, 0] + rng.normal(size=n) for x in xs]


@pytest.fixture(scope="module")
def many():
    return ds.drol_fit(*identical(45, 20), learner="ridge", demean=True, borrow=True, ratio="none")


def test_the_text_shows_the_sources_that_matter_and_sums_up_the_rest(many):
    even = many.update(prior=ds.Box(upper=1 / 40))
    for fit in (many, even):
        assert len(str(fit).splitlines()) < 35
    assert f"\n{many.weights.idxmax()} " in str(many)
    assert "the 20 of most weight; the other 25 have 0.5 in all" in str(even)
    assert "the other 25 have 0.5 in all" in even.summary().as_html()
    assert len(even.summary().sources) == 45


@pytest.mark.parametrize(
    "kind", ["weights", "coefficients", "overlap", "residuals", "geometry", "rewards"]
)
def test_plots_fit_a_page(many, kind):
    ax = many.plot(kind)
    assert ax.figure.get_size_inches().max() <= 12
    assert len(ax.get_yticks()) <= 30
    assert len(ax.get_legend_handles_labels()[1]) < 20


def test_a_label_tells_its_source_from_those_that_are_not_drawn():
    xs, ys = identical(35, 20)
    names = [f"Regional health centre number {k} of the national survey" for k in range(35)]
    only_one = ds.Box(lower=np.eye(35)[17])
    fit = ds.drol_fit(dict(zip(names, xs, strict=True)), ys, prior=only_one, correction="none")
    (tick,) = fit.plot("weights").get_yticklabels()
    assert "…17…" in tick.get_text()


@pytest.mark.parametrize(
    "options", [{}, {"borrow": False}, {"borrow": False, "correction": "none"}]
)
def test_identical_sources_are_not_said_to_conflict(options):
    options = {"borrow": True, "learner": "ols", "demean": True, "ratio": "none"} | options
    text = " ".join(ds.drol_fit(*identical(60, 20), **options).warnings)
    assert "may be noise in Gamma" in text
    assert "share no signal" not in text


def test_every_source_that_is_too_small_is_named():
    xs, ys = identical(9, 20)
    sizes = [20, 3, 4, 4, 4, 4, 4, 4, 4]
    with pytest.raises(
        ds.DrolError, match="1 has only 3 rows.*8 has only 4.*`folds` to 3, or merge"
    ):
        ds.drol_fit(*([v[:n] for v, n in zip(part, sizes, strict=True)] for part in (xs, ys)))


def test_the_summary_cuts_a_long_prior_and_keeps_its_radius():
    data = ds.datasets.dense_linear(n_sources=40, p=2).sample(30, 100)
    prior = ds.Ball(np.full(40, 0.025), 0.1)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, prior=prior, correction="none")
    assert "Ball([0.025, 0.025, 0.025, ..., 0.025], 0.1)" in str(fit.summary())
    assert f"{fit}{fit.summary()}".isascii()
