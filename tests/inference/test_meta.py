"""`meta`: against R's metafor, slow derivations from its definitions, and known truths."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats
from scipy.special import expit
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds
from drol_stats._inference.meta import replicated_q_values

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

HEART = ds.datasets.load_heart()
METAFOR = pd.read_csv(Path(__file__).parents[1] / "reference" / "metafor_answers.csv")
SLOPES = np.array([[1, 0.6, 0.5, 0], [1, 0.3, 0, 0], [1, 0.5, 0, 0], [1, -0.1, 0, 0]])


def sample(slopes=SLOPES, sizes=(150, 200, 250, 300), family="gaussian", seed=0):
    rng, frames = np.random.default_rng(seed), []
    for s, (own, n) in enumerate(zip(slopes, sizes, strict=True)):
        x = rng.normal(size=(n, len(own)))
        link, e = x @ own - s / len(slopes), rng.uniform(1, 3, n)
        y = {
            "gaussian": link + rng.normal(size=n),
            "binomial": 1 * (rng.random(n) < expit(link)),
            "poisson": rng.poisson(e * np.exp(link / 2)),
        }[family]
        frames.append(pd.DataFrame(x).add_prefix("x").assign(y=y, e=e, g=f"s{s:02}"))
    return pd.concat(frames, ignore_index=True)


def own_estimates(fit, term):
    table = fit.tidy(by_source=True).xs(term, level="term")
    return table["debiased"].to_numpy(), table["std_error"].to_numpy()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_against_metafor(family):
    expected = METAFOR.query("family == @family").drop(columns="family").set_index("term")
    heart = HEART.dropna(subset=["thalach", "oldpeak"])
    fit = ds.drol(f"y ~ {' + '.join(expected.index)}", heart, "source", family=family)
    assert_allclose(fit.meta()[expected.columns], expected, rtol=1e-5, atol=1e-9)


def test_shared_clusters_against_the_definitions():
    """Every source has the same individuals, whose errors are correlated."""
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=(2, 80))
    ys = [b * x + shared + rng.normal(size=80) / 2 for b in (0.5, 0.7, 0.2, 0.6)]
    fit = ds.drol_fit([x[:, None]] * 4, ys, cluster=[np.arange(80)] * 4)
    design = np.c_[np.ones(80), x]
    hat = np.linalg.pinv(design)
    theta, leverages = hat[1] @ np.transpose(ys), np.diag(design @ hat)
    influence = (ys - ys @ design @ hat) * hat[1] / np.sqrt(1 - leverages)
    covariance = influence @ influence.T
    precision = np.linalg.inv(covariance)
    m = precision - np.outer(precision.sum(axis=0), precision.sum(axis=0)) / precision.sum()
    row = fit.meta().iloc[0]
    assert row["std_error"] == pytest.approx(np.sqrt(covariance.mean()))
    # Hotelling's test of three contrasts, from the effective number of individuals.
    counts = 3 * np.diag(covariance) ** 2 / np.sum(influence**4, axis=1)
    count = 5 + 1 / np.mean(1 / (counts - 5))
    f = theta @ m @ theta * (count - 3) / (3 * (count - 1))
    assert row["heterogeneity_p"] == pytest.approx(stats.f.sf(f, 3, count - 3))
    assert row["tau"] ** 2 == pytest.approx((theta @ m @ theta - 3) / np.trace(m))
    # The sources are not independent, so replication takes Benjamini and Hochberg's rule.
    p_values = np.sort(fit.tidy(by_source=True).xs("x0", level="term")["p_value"])
    assert row["replicated_q"] == pytest.approx(3 * p_values[1])


@pytest.mark.parametrize("count", [10, 16])
def test_cochrans_test_keeps_its_size_when_many_sources_share_few_clusters(count):
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(10):
        x, shared = rng.normal(size=(2, count))
        ys = list(x + shared + rng.normal(size=(12, count)))
        clusters = [np.arange(count)] * 12
        fit = ds.drol_fit([x[:, None]] * 12, ys, cluster=clusters, correction="none")
        rejected += not fit.meta()["heterogeneity_p"].item() > 0.05
    assert rejected <= 2


@pytest.mark.parametrize("noise", [np.ones(12), np.geomspace(0.2, 5, 12)], ids=["alike", "unlike"])
def test_cochrans_test_keeps_its_size_when_few_shared_clusters_decide_a_slope(noise):
    """The columns are skewed. Against χ², the test rejects 22% and 32% of these."""
    rng, p_values = np.random.default_rng(0), []
    for _ in range(15):
        x = rng.lognormal(0, 0.7, (150, 8))
        ys = list(x[:, 0] + noise[:, None] * (rng.normal(size=150) + rng.normal(size=(12, 150))))
        fit = ds.drol_fit([x] * 12, ys, cluster=[np.arange(150)] * 12, correction="none")
        p_values += list(fit.meta()["heterogeneity_p"])
    assert np.mean(np.array(p_values) > 0.05) > 0.88


def test_cochrans_test_keeps_its_size_when_a_large_source_holds_the_clusters_of_small_ones():
    rng, p_values = np.random.default_rng(0), []
    clusters = [np.arange(300), *[np.arange(56) % 14] * 10]
    for _ in range(15):
        xs, shared = [rng.normal(size=(len(own), 5)) for own in clusters], rng.normal(size=300)
        noises = zip(clusters, [3, *np.geomspace(0.3, 3, 10)], strict=True)
        ys = [sd * (shared[own] + rng.normal(size=len(own))) for own, sd in noises]
        fit = ds.drol_fit(xs, ys, cluster=clusters, correction="none")
        p_values += list(fit.meta()["heterogeneity_p"])
    assert np.mean(np.array(p_values) > 0.05) > 0.88


def test_cochrans_test_keeps_its_size_with_dozens_of_independent_sources():
    """Each variance is a little noisy, which adds up. Against χ², the test rejects 10% of these."""
    rng, p_values = np.random.default_rng(0), []
    for _ in range(20):
        xs, ys = list(rng.normal(size=(40, 100, 25))), list(rng.normal(size=(40, 100)))
        p_values += list(ds.drol_fit(xs, ys, correction="none").meta()["heterogeneity_p"])
    assert 0.02 < np.mean(np.array(p_values) < 0.05) < 0.08


@pytest.mark.parametrize("noise", [1, 10], ids=["by the shares", "by the inverse variances"])
def test_cochrans_test_of_two_small_sources_has_students_tails(noise):
    """Of two sources, Q is a squared t statistic, on about the variances' degrees of freedom."""
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2, 12, 1))
    ys = [rng.normal(size=12), noise * (xs[1, :, 0] + rng.normal(size=12))]
    fit = ds.drol_fit(list(xs), ys, learner="ols", correction="none")
    own = fit.tidy(by_source=True).xs("x0", level="term")
    t = np.ptp(own["debiased"]) / np.linalg.norm(own["std_error"])
    assert 2 * stats.t.sf(t, 20) < fit.meta()["heterogeneity_p"].item() < 2 * stats.t.sf(t, 1)


def test_an_exact_fit_is_not_heterogeneous_by_rounding():
    xs = list(np.random.default_rng(0).normal(size=(4, 50, 1)))
    row = ds.drol_fit(xs, [2 * x[:, 0] + 1 for x in xs], correction="none").meta().iloc[0]
    assert row["average"] == pytest.approx(2)
    assert not row["heterogeneity_p"] < 0.05


def test_more_sources_than_shared_clusters_still_have_a_test_and_a_range():
    """C is singular, and the sources differ widely in precision."""
    rng, cluster = np.random.default_rng(0), np.arange(60) % 15
    xs, slopes = rng.normal(size=(20, 60, 1)), np.linspace(-2, 2, 20)[:, None]
    ys = slopes * xs[..., 0] + np.geomspace(0.1, 3, 20)[:, None] * rng.normal(size=(20, 60))
    row = ds.drol_fit(list(xs), list(ys), cluster=[cluster] * 20).meta().iloc[0]
    assert row["heterogeneity_p"] < 0.001
    assert row["new_lower"] < -1 < 1 < row["new_upper"]


def test_overdispersed_counts_keep_the_levels_of_the_average_and_of_cochrans_test():
    """The counts are negative binomial, and every source has the same slopes."""
    rng, slopes, tables = np.random.default_rng(0), np.array([0.6, -0.6, 0.4, 0, 0, 0]), []
    for _ in range(20):
        xs = rng.normal(size=(20, 50, 6))
        ys = rng.poisson(5 * np.exp(xs @ slopes) * rng.exponential(size=(20, 50)))
        fit = ds.drol_fit(list(xs), list(ys), family="poisson", learner="glm", correction="none")
        tables.append(fit.meta().assign(truth=slopes))
    table = pd.concat(tables)
    assert table["truth"].between(table["lower"], table["upper"]).mean() > 0.9
    assert (table["heterogeneity_p"] > 0.05).mean() > 0.9


def test_cases_count_as_events_whatever_their_weights():
    """Half of the rows are cases, so the source is fitted by weighted maximum likelihood."""
    data = sample(SLOPES[:2], (100, 100), "binomial").eval("w = 20 - 19 * y")
    fit = ds.drol(
        "y ~ x0 + x1 + x2", data, "g", family="binomial", sample_weight="w", learner="glm"
    )
    table = fit.tidy(by_source=True)
    assert_allclose(table["debiased"], table["estimate"], rtol=1e-6)


def test_many_small_logistic_sources_do_not_draw_the_range_towards_zero():
    """Each source's variance grows with its estimate, and some are nearly separated."""
    data = sample(np.full((150, 1), 2), [40] * 150, "binomial")
    row = ds.drol("y ~ x0", data, "g", family="binomial", correction="none").meta().iloc[0]
    assert row["lower"] < 2 < row["upper"] < 2.5
    assert (row["new_lower"] + row["new_upper"]) / 2 == pytest.approx(2, abs=0.15)


def test_the_bias_of_informative_weights_does_not_add_up_over_many_sources():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(0.5, size=(2, 200, 50))  # as if sampled in proportion to exp(y / 2)
    ys = x + errors
    fit = ds.drol_fit(
        list(x[..., None]), list(ys), sample_weight=list(np.exp(-ys / 2)), correction="none"
    )
    w = np.exp(-ys / 2)[:, None] * np.vstack([np.ones(50), 1 - np.eye(50)])  # and without each row
    centred = x[:, None] - np.sum(w * x[:, None], axis=2, keepdims=True) / w.sum(
        axis=2, keepdims=True
    )
    slopes = np.sum(w * centred * ys[:, None], axis=2) / np.sum(w * centred**2, axis=2)
    jackknife_bias = 49 * (slopes[:, 1:].mean() - slopes[:, 0].mean())
    assert slopes[:, 0].mean() - fit.meta()["average"].item() == pytest.approx(
        jackknife_bias, rel=0.03
    )


@pytest.mark.parametrize("of", ["coefficients", "effects", "marginal"])
def test_a_source_that_lacks_a_column_or_a_reference_level_is_left_out_of_it(of):
    data = sample()
    level = np.random.default_rng(0).choice(list("abc"), len(data))
    data["f"] = np.where((data.g == "s01") & (level == "a"), "b", level)
    data["x1"] = (data.x0 + data.x1).mask(data.g == "s00")
    table = ds.drol("y ~ x0 + x1 + f", data, "g", na_action="impute").meta(of=of)
    assert table["sources"].tolist() == [4, 3, 3, 3]


def test_the_radius_is_where_the_lower_limit_reaches_zero():
    fit = ds.drol("y ~ x0 + x1 + x2 + x3", sample(), "g")
    table, shares, centring = fit.meta(), np.array([3, 4, 5, 6]) / 18, np.eye(4) - 1 / 4
    assert table.loc["x0", "radius"] == np.inf
    assert np.isnan(table.loc["x3", "radius"])
    (theta, errors), row = own_estimates(fit, "x1"), table.loc["x1"]
    c, z = np.diag(errors**2), (row["upper"] - row["average"]) / row["std_error"]

    def limit(rho):
        variance = shares @ c @ shares + 2 * rho * np.linalg.norm(centring @ c @ shares)
        variance += rho**2 * np.linalg.norm(centring @ c @ centring, 2)
        return shares @ theta - rho * np.linalg.norm(centring @ theta) - z * np.sqrt(variance)

    assert row["radius"] == pytest.approx(optimize.brentq(limit, 0, 10))
    assert ds.drol("y ~ I(-x1) + x0 + x2 + x3", sample(), "g").meta()["radius"].iloc[
        0
    ] == pytest.approx(row["radius"])


@pytest.mark.parametrize("r", [1, 2, 3])
def test_adafilter_against_its_definition(r):
    rng = np.random.default_rng(r)
    z = rng.normal(size=(60, 4)) + rng.choice([0, 3], (60, 4), p=[0.7, 0.3]) * rng.choice(
        [-1, 1], (60, 1)
    )
    z[:10, 0] = np.nan
    found = replicated_q_values(z, 2 * stats.norm.sf(np.abs(z)), r, True)
    ordered = [np.append(0, np.sort(stats.norm.sf(row[~np.isnan(row)]))) for row in [*z, *-z]]
    s, f = np.transpose([(len(p) - r) * p[[r, r - 1]] for p in ordered])
    for alpha in (0.02, 0.1, 0.3):
        gamma = max((g for g in s if g * np.sum(f <= g) / np.sum(s <= g) <= alpha), default=0)
        assert ((found <= alpha) == (s <= gamma).reshape(2, -1).any(axis=0)).all()
    assert (found <= 0.3).any()


@pytest.mark.parametrize("of", ["coefficients", "effects", "marginal"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_neither_the_loss_nor_the_set_nor_demean_matters(of, family):
    fit = ds.drol("y ~ x0 + x1", sample(family=family), "g", family=family)
    for changes in (
        {"loss": "regret"},
        {"prior": ds.Ball([0.25] * 4, 0.1), "correction": "none", "demean": True},
    ):
        assert_frame_equal(fit.update(**changes).meta(of=of), fit.meta(of=of))


def test_effects_are_each_sources_own_risk_differences():
    """The sources have one odds ratio, and very different rates."""
    rng = np.random.default_rng(0)
    x, intercepts = rng.integers(2, size=(2, 4000, 1)), np.array([0, -3])
    ys = list(rng.random((2, 4000)) < expit(x[..., 0] + intercepts[:, None]))
    row = ds.drol_fit(list(x), ys, family="binomial").meta(of="effects").iloc[0]
    differences = [
        y[own == 1].mean() - y[own == 0].mean() for own, y in zip(x[..., 0], ys, strict=True)
    ]
    assert row["average"] == pytest.approx(np.mean(differences), rel=0.01)
    assert row["heterogeneity_p"] < 1e-6


def test_any_learner_has_effects_and_only_a_linear_one_has_coefficients():
    fit = ds.drol("y ~ x0 + x1", sample(), "g", learner=DecisionTreeRegressor(max_depth=3))
    table = fit.meta(of="effects")
    assert_allclose(table["average"], [1, 0.27], atol=0.1)
    assert (table["heterogeneity_p"] < 0.01).tolist() == [False, True]
    for call in (fit.meta, fit.tidy):
        with pytest.raises(AttributeError, match=r"fit\.meta\("):
            call()


def test_ratios():
    fit = ds.drol("y ~ x0 + offset(log(e))", sample(family="poisson"), "g")
    logs, ratios = fit.meta(), fit.meta(exponentiate=True)
    columns = ["average", "lower", "upper", "new_lower", "new_upper"]
    assert_frame_equal(ratios, logs.assign(**np.exp(logs[columns])))
    assert ratios.loc["x0", "lower"] < np.exp(0.5) < ratios.loc["x0", "upper"]
    with pytest.raises(ds.DrolError, match="these are differences"):
        fit.meta(of="effects", exponentiate=True)
    with pytest.raises(ds.DrolError, match="family='binomial'"):
        ds.drol("y ~ age", HEART, "source").meta(exponentiate=True)


def test_sampling_weights_weight_the_rows():
    data = sample().assign(w=lambda frame: 1 + 3 * (frame.x0 > 0), y=lambda frame: frame.x0**2)
    fit = ds.drol("y ~ x0", data, "g", sample_weight="w")
    by_source = [np.polyfit(own.x0, own.y, 1, w=own.w**0.5)[0] for _, own in data.groupby("g")]
    assert fit.meta()["average"].item() == pytest.approx(
        np.average(by_source, weights=[150, 200, 250, 300])
    )


@pytest.mark.parametrize("of", ["coefficients", "effects"])
def test_a_source_is_left_out_of_a_term_that_it_cannot_estimate(of):
    data = sample()
    data.loc[data.g == "s00", "x1"] = 0
    table = ds.drol("y ~ x0 + x1", data, "g").meta(of=of)
    assert table["sources"].tolist() == [4, 3]
    others = ds.drol("y ~ x0 + x1", data[data.g != "s00"], "g").meta(of=of)
    assert_allclose(
        table.loc["x1", ["average", "tau"]],
        others.loc["x1", ["average", "tau"]],
        0.1 if of == "effects" else 1e-9,
    )


def test_tiny_sources_and_those_without_events_are_left_out():
    data = sample(np.ones((4, 1)), (3, 50, 300, 300), "binomial")
    data.loc[data.g == "s01", "y"] = 0
    fit = ds.drol("y ~ x0", data, "g", family="binomial", borrow=True, correction="none")
    with pytest.warns(ds.DrolWarning, match="'s00', 's01' has no intervals"):
        table = fit.meta()
    assert_frame_equal(table, ds.drol("y ~ x0", data[53:], "g", family="binomial").meta())
    assert table[["new_lower", "new_upper"]].isna().all(axis=None)


def test_a_tiny_source_does_not_stop_the_pilots_of_wide_ones():
    data = sample(np.eye(30)[[0] * 3], (3, 50, 50))
    with_tiny, without = (
        ds.drol("y ~ . - e", rows, "g", borrow=True, correction="none") for rows in (data, data[3:])
    )
    assert_frame_equal(with_tiny.meta(), without.meta())


def test_levels_that_a_small_source_cannot_tell_apart_do_not_lengthen_the_average():
    data = sample(np.ones((5, 2)), (400, 400, 400, 400, 30), "binomial")
    level = np.random.default_rng(0).choice(list("abc"), len(data))
    data["f"] = np.where((data.g == "s04") & (level == "a"), "b", level)
    table = ds.drol("y ~ x0 + x1 + f", data, "g", family="binomial").meta()
    assert table["sources"].tolist() == [5, 5, 4, 4]
    assert table["std_error"].max() < 0.2


def test_the_bias_of_maximum_likelihood_does_not_add_up_over_many_sources():
    data = sample(np.tile([1.2, -0.8, 0.5, 0], (100, 1)), [70] * 100, "binomial")
    fit = ds.drol("y ~ . - e", data, "g", family="binomial", correction="none")
    row = fit.meta("x0").iloc[0]
    assert own_estimates(fit, "x0")[0].mean() > 1.3
    assert row["average"] == pytest.approx(1.2, abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_with_more_columns_than_rows(family):
    slopes = np.pad([[1, -1, 1], [1, -1, 0], [1, -1, 0]], ((0, 0), (0, 127)))
    offset, scale = (" + offset(log(e))", 0.5) if family == "poisson" else ("", 1)
    data = sample(slopes, [120] * 3, family)
    fit = ds.drol(f"y ~ . - e{offset}", data, "g", family=family, borrow=True, correction="none")
    table, own = fit.meta(), fit.tidy(by_source=True).drop("(Intercept)", level="term")
    for ends, truth in ((table, slopes.mean(axis=0)), (own, slopes.ravel())):
        assert (
            0.89
            < np.mean((ends["lower"] < truth * scale) & (truth * scale < ends["upper"]))
            < 0.995
        )
    assert_allclose(table["average"][:2], [scale, -scale], rtol=0.35)
    assert list(table.index[table["replicated_q"] < 0.05]) == ["x0", "x1"]
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).meta(), table)


def test_a_pooled_pilot_shortens_the_intervals_of_alike_sources():
    slopes = np.pad(np.tile(np.linspace(0.3, 0.6, 10), (3, 1)), ((0, 0), (0, 190)))
    table = ds.drol("y ~ . - e", sample(slopes, [100] * 3), "g", correction="none").meta()
    assert table["std_error"].median() < 1.25 / np.sqrt(300)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": "slopes"}, "`of`"),
        ({"at_least": 0}, "`at_least`"),
        ({"at_least": 5}, "only 4 sources"),
        ({"terms": "agee"}, "not a term"),
        ({"terms": []}, "empty"),
        ({"level": 95}, "`level`"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ds.DrolError, match=message):
        ds.drol("y ~ age", HEART, "source").meta(**arguments)


def test_tidy_and_the_summary_point_to_meta_only_if_the_weights_make_the_intervals_long(recwarn):
    alike = ds.drol("y ~ x0 + x1", sample(np.ones((6, 2)), [200] * 6), "g", demean=True)
    with pytest.warns(ds.DrolWarning, match=r"fit\.meta\(\)"):
        alike.tidy()
    assert "fit.meta()" in str(alike.summary())
    unlike = ds.drol("y ~ x0 + x1", sample(np.eye(2), [200] * 2), "g", demean=True)
    for fit in (unlike, alike.update(prior=ds.Ball([1 / 6] * 6, 0))):
        recwarn.clear()
        fit.tidy()
        assert not any("meta" in str(text) for text in [fit.summary(), *recwarn.list])


def test_an_intercept_alone():
    """Under the regret, the robust mean lies halfway between the extremes."""
    data = sample().assign(
        y=lambda frame: frame.x0 / 10 + frame.g.map({"s00": 1, "s03": 3}).fillna(1.5)
    )
    fit, means = ds.drol("y ~ 1", data, "g", loss="regret"), data.groupby("g").y.mean()
    assert not any("demean" in text for text in (*fit.warnings, *fit.notes))
    assert fit.coef.item() == pytest.approx(2, abs=0.02)
    assert_allclose(fit.source_coef.iloc[0], means)
    assert fit.meta()["average"].item() == pytest.approx(data.y.mean())
    for options in ({"learner": "ridge", "borrow": "shared"}, {"learner": DecisionTreeRegressor()}):
        assert_allclose(fit.update(**options).predict(data[:2]), fit.coef.item(), atol=0.01)
    with pytest.raises(ds.DrolError, match="need covariates"):
        fit.effects()


def test_the_forest_plot():
    fit = ds.drol("y ~ age + oldpeak", HEART, "source", family="binomial")
    ax, row = fit.plot("meta", terms="oldpeak"), fit.meta("oldpeak", exponentiate=True).iloc[0]
    assert ax.get_xscale() == "log"
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["oldpeak", *fit.sources, "average", "a new source"]
    own, squares, new = ax.collections
    assert_allclose(squares.get_offsets()[:, 0], np.exp(own_estimates(fit, "oldpeak")[0]), 0.2)
    assert_allclose(ax.patches[1].get_xy()[:3, 0], row[["lower", "average", "upper"]])
    reach = row[["new_lower", "new_upper"]].clip(*ax.get_xlim())
    assert_allclose(new.get_segments()[0][:, 0], reach)
    assert len(own.get_segments()) == 4
    assert fit.plot("meta", of="marginal").get_xscale() == "linear"


def test_many_sources_are_sorted_and_do_not_set_the_axis_by_intervals_that_are_not_drawn():
    fit = ds.drol(
        "y ~ x0", sample(np.ones((60, 1)), [30] * 60), "g", prior=ds.Ball([1 / 60] * 60, 0)
    )
    ax = fit.plot("meta")
    assert len(ax.get_yticklabels()) == 4
    assert_allclose(ax.collections[1].get_offsets()[:, 0], np.sort(own_estimates(fit, "x0")[0]))
    largest = fit.effects(by_source=True)["estimate"].max()
    assert fit.plot("effects", standardize=False).get_xlim()[1] == pytest.approx(1.05 * largest)


def test_the_forest_plot_of_effects_takes_positions_as_the_table_does(arrays):
    ax = ds.drol_fit(*arrays).plot("meta", terms=[0, 1], of="effects")
    assert {"x0", "x1"} <= {label.get_text() for label in ax.get_yticklabels()}
