"""`demean` in the binomial and Poisson families, against the slow route and known truths."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import drol_stats as ds
from tests.inference.test_union import loadings_of_gamma
from tests.slow_route import FORMULAS, Moved, calibrated, new_site, sites

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

INTERCEPTS, SLOPES = [-1.5, 0, 0.7], np.array([[0.8, 0.1], [0.5, 0.5], [0.2, 0.7]])
KNOWN = ds.known_ratio(lambda rows: np.exp(0.2 * rows["x"] - 0.02))
FAMILIES = ["binomial", "poisson"]
PLOTS = [
    "weights",
    "coefficients",
    "overlap",
    "residuals",
    "path",
    "geometry",
    "rewards",
    "balance",
    "effects",
]


@pytest.fixture(
    scope="module",
    params=[("binomial", None), ("binomial", 0.2), ("poisson", None), ("poisson", 0.6)],
    ids=str,
)
def both(request):
    family, target_mean = request.param
    labelled, target = sites(family, INTERCEPTS, SLOPES, [260, 200, 170]), new_site(family, 300)
    options = {"family": family, "target_mean": target_mean, "ratio": KNOWN, "folds": 3}
    fit = ds.drol(FORMULAS[family], labelled, "s", target, **options)
    mean = target_mean and target_mean / target.e.mean()
    return fit, Moved(labelled, target, family, fit.folds, mean)


def gram(slow, models):
    return np.cov([f(slow.target) for f in models], aweights=slow.target.e, ddof=0)


def test_the_moved_models_and_the_plug_in(both):
    fit, slow = both
    new = slow.sources[0]
    counts = np.column_stack([new.e * f(new) for f in slow.final])
    assert_allclose(fit.predict_sources(new), counts, rtol=1e-6)
    assert_allclose(fit.predict(new), counts @ fit.weights, rtol=1e-6)
    assert_allclose(fit.predict().sum() / slow.target.e.sum(), slow.m)
    assert_allclose(fit.gamma_plugin, gram(slow, slow.final), rtol=1e-6)


def test_the_one_step_gamma_and_the_noise(both):
    fit, slow = both
    final, half = [f(slow.target) for f in slow.final], np.empty((3, 3))
    for k, s in np.ndindex(3, 3):
        half[k, s] = slow.correction(s, [models[k] for models in slow.by_fold])
        half[k, s] += slow.derivative(final[k], final[s]) * slow.shortfall()
    fold_gram = np.mean([gram(slow, models) for models in slow.by_fold], axis=0)
    assert_allclose(fit.gamma_raw, fold_gram + half + half.T, rtol=1e-6)
    assert_allclose(fit.noise_variance, [slow.noise(s) for s in range(3)], rtol=1e-6)


def calibrated_terms(slow, s, f):
    """`f` is source s's moved model on the target."""
    w, _, _, moved = slow.own(s)
    sides = (rows[["x", "z"]] for rows in (slow.sources[s], slow.target))
    variances = slow.family.variance(moved), slow.family.variance(f)
    return calibrated(next(sides), w, next(sides), slow.target.e, *variances)


def test_the_effects(both):
    fit, slow = both
    target, expected = slow.target, []
    for s in range(3):
        f = np.mean([models[s](target) for models in slow.by_fold], axis=0)
        w, y, fitted, moved = slow.own(s)
        covariances = [
            slow.covariance(target[name], f) + slow.derivative(target[name], f) * slow.shortfall()
            for name in "xz"
        ]
        residuals = slow.outcomes(y, fitted, moved, w) - moved
        covariances += (w * residuals) @ calibrated_terms(slow, s, f) / w.sum()
        spread = np.cov(target[["x", "z"]].T, aweights=target.e, ddof=0)
        expected.append(np.linalg.solve(spread, covariances))
    assert_allclose(fit.effects(by_source=True)["estimate"], np.ravel(expected), rtol=1e-6)
    assert_allclose(fit.effects()["estimate"], fit.weights @ np.array(expected), rtol=1e-6)


def test_the_bounds_estimate(both):
    """The reward is that of the fold models, or of the final one if that is the lower."""
    fit, slow = both
    target, q = slow.target, fit.weights.to_numpy()
    robust = [lambda rows, own=own: q @ [f(rows) for f in own] for own in slow.by_fold]
    on_target = np.array([f(target) for f in robust])
    in_turn = on_target[np.arange(len(target)) % 3, np.arange(len(target))]
    for s, found in enumerate(fit.assess().by_source["reward"]):
        own = np.array([models[s](target) for models in slow.by_fold])
        reward = np.mean(list(map(slow.covariance, on_target, 2 * own - on_target)))
        reward += 2 * slow.correction(s, robust)
        reward += 2 * slow.derivative(in_turn, own.mean(axis=0)) * slow.shortfall()
        w, y, fitted, moved = slow.own(s)
        y, rows = slow.outcomes(y, fitted, moved, w), slow.sources[s]
        models = slow.out_of_fold(s, robust), q @ [f(rows) for f in slow.final]
        of_folds, of_final = (np.cov(y - f, aweights=w, ddof=0) for f in models)
        assert found in [pytest.approx(reward + gain, 1e-6) for gain in (0, of_folds - of_final)]


def gamma_errors(fit):
    return np.linalg.norm(loadings_of_gamma(fit)[0], axis=0)


def test_the_standard_errors_of_gamma(both):
    """Each row's influence is written out, for the sources and for the target."""
    fit, slow = both
    target, family = slow.target, slow.family
    final = np.array([f(target) for f in slow.final])
    g = np.array([[slow.derivative(t, f) for f in final] for t in final])
    guess = 0 if slow.is_known else slow.shares @ [f(target) for f in slow.fitted]

    def variance(half, weights):
        terms = half + half.transpose(1, 0, 2)
        terms -= np.average(terms, axis=2, weights=weights, keepdims=True)
        return np.sum((terms * weights / weights.sum()) ** 2, axis=2) / (1 - 1 / len(weights))

    u = np.array([[f(target) - slow.m for f in models] for models in slow.by_fold])
    half = np.einsum("aki,bli->kli", u, u) / 18 + g[..., None] * (guess - final)
    expected = variance(half, target.e.to_numpy())
    for s in range(3):
        w, y, fitted, moved = slow.own(s)
        t = np.array([slow.out_of_fold(s, [own[k] for own in slow.by_fold]) for k in range(3)])
        t -= np.average(t, axis=1, weights=w * family.variance(moved), keepdims=True)
        half, real = np.zeros((3, 3, len(y))), y - fitted - np.average(y - fitted, weights=w)
        half[:, s] = t * (slow.outcomes(y, fitted, moved, w) - moved)
        half += g[..., None] * slow.shares[s] * real * (not slow.is_known)
        e = slow.sources[s].e.to_numpy()
        expected += variance(half * w / e / np.average(w / e, weights=e), e)
    assert_allclose(gamma_errors(fit), np.sqrt(expected), rtol=1e-6)


def test_the_standard_errors_of_the_effects(both, monkeypatch):
    """The floor for skewed estimates is turned off."""
    monkeypatch.setattr("drol_stats._inference.influence._MOST_SKEWNESS", np.inf)
    fit, slow = both
    target, table = slow.target, fit.effects(by_source=True)
    t = target[["x", "z"]].to_numpy()
    centre, inverse = slow.on_target(t), np.linalg.inv(np.cov(t.T, aweights=target.e, ddof=0))
    dual, shares = (t - centre) @ inverse, target.e.to_numpy() / target.e.sum()
    leverages = shares * (1 + np.sum(dual * (t - centre), axis=1))
    guess = 0 if slow.is_known else slow.shares @ [f(target) for f in slow.fitted]

    def variance(terms, shares, leverages=0):
        return (shares / (1 - leverages)) ** 2 @ (terms - shares @ terms) ** 2

    for s in range(3):
        f = np.mean([models[s](target) for models in slow.by_fold], axis=0)
        g = np.array([slow.derivative(column, f) for column in dual.T])
        unexplained = f - slow.m - (t - centre) @ table.loc[s, "estimate"]
        terms = dual * (unexplained / (1 - leverages))[:, None] + np.outer(guess - f, g)
        expected = variance(terms, shares) / (1 - shares @ shares)
        for j in range(3):
            w, y, fitted, moved = slow.own(j)
            terms = np.outer(y - fitted, g) * slow.shares[j] * (not slow.is_known)
            if j == s:
                own = calibrated_terms(slow, s, f) @ inverse
                terms += own * (slow.outcomes(y, fitted, moved, w) - moved)[:, None]
            expected += variance(terms, w / w.sum(), w / w.sum())
        assert_allclose(table.loc[s, "std_error"], np.sqrt(expected), rtol=1e-6)


def test_standard_errors_match_the_spread_where_the_mean_decides_them():
    """Source 0 has most of the exposure and noisy counts. Source 1's errors are then those of m."""
    estimates, errors = [], []
    for seed in range(40):
        labelled = sites("poisson", [5, 5], [0.3, 0], 200, [seed, 0])
        noisy = np.random.default_rng([seed, 1]).gamma(0.5, 100 * np.exp(5), 200).round()
        labelled.loc[labelled.s == 0, ["e", "y"]] = np.column_stack([np.full(200, 50), noisy])
        target = new_site("poisson", 1000, [seed, 2])
        options = {"ratio": KNOWN, "folds": 2, "prior": ds.Ball([0, 1], 0)}
        fit = ds.drol(FORMULAS["poisson"], labelled, "s", target, **options)
        effect = fit.effects(by_source=True).loc[(1, "x")]
        reward = fit.assess().by_source.loc[1]
        # With the slope b, a model of mean m̂ earns (2 m − m̂) m̂ (exp(b²) − 1) where the mean is m.
        guess = fit.predict().sum() / target.e.sum()
        earned = (2 * np.exp(5) - guess) * guess * np.expm1(0.09)
        estimates.append([fit.gamma_raw.loc[1, 1], effect["estimate"], reward["reward"] - earned])
        errors.append([gamma_errors(fit)[1, 1], effect["std_error"], reward["std_error"]])
    ratios = np.std(estimates, axis=0) / np.sqrt(np.mean(np.square(errors), axis=0))
    assert_allclose(ratios, 1, atol=0.3)  # nearly three standard errors


@pytest.mark.parametrize("family", FAMILIES)
def test_sources_that_differ_only_in_their_intercepts_have_one_model(family):
    labelled, target = sites(family, [-2.5, 0, 1], [0.6, 0.3], 6000), new_site(family, 1000)
    fit = ds.drol(FORMULAS[family], labelled, "s", target, family=family, correction="none")
    inverse, eta = expit if family == "binomial" else np.exp, 0.6 * target.x + 0.3 * target.z
    c = brentq(lambda c: np.mean(target.e * inverse(eta + c) - fit.predict()), -5, 5)
    truth = np.cov(inverse(eta + c), aweights=target.e, ddof=0)
    assert_allclose(fit.gamma, truth, rtol=0.25)  # two and a half standard errors, for the rarest
    assert fit.update(demean=False).weights[0] == pytest.approx(1)


def test_a_source_that_is_moved_far_has_no_inflated_standard_errors():
    """Its residuals are stretched most where they are smallest, which is no sign of rare events."""
    labelled = sites("binomial", [-2, 1], [0.3, 1], 700)
    options = {"family": "binomial", "target_mean": 0.1, "ratio": "none"}
    fit = ds.drol("y ~ x + z", labelled, "s", **options)
    slow = Moved(labelled, labelled, "binomial", fit.folds, 0.1)
    _, y, fitted, moved = slow.own(1)
    rows, variance = slow.sources[1], moved * (1 - moved)
    t = rows.z - np.average(rows.z, weights=variance)
    by_the_model = np.sqrt(np.sum((t * variance) ** 2 / (fitted * (1 - fitted)))) / len(y)
    assert fit.effects(by_source=True).loc[(1, "z"), "std_error"] < 1.5 * by_the_model


def test_the_bound_holds_in_a_source_that_is_moved_far():
    """With the sample variance alone, it fails in one sample of seven."""
    population = sites("binomial", [0], 0, 20_000, seed=1)
    eta = 0.3 * population.x + population.z
    truth = expit(eta + brentq(lambda c: expit(eta + c).mean() - 0.1, -5, 5))
    options = {"target_mean": 0.1, "ratio": "none", "folds": 2, "prior": ds.Ball([0.5, 0.5], 0)}
    x, held = population[["x", "z"]].to_numpy(), 0
    for seed in range(50):
        rows = sites("binomial", [0, 1], [0.3, 1], 700, [seed, 0])
        xs, ys = rows[["x", "z"]].to_numpy().reshape(2, -1, 2), rows.y.to_numpy().reshape(2, -1)
        fit = ds.drol_fit(xs, ys, x[:2000], family="binomial", **options)
        reward = ds.reward(truth, fit.predict(x), demean=True)
        held += fit.assess().by_source.loc[1, "lower"] <= reward
    assert held >= 47


@pytest.fixture(scope="module", params=FAMILIES)
def without_events(request):
    family = request.param
    labelled = sites(family, [*INTERCEPTS, -30], [*SLOPES, [0, 0]], [200, 200, 200, 60])
    target = new_site(family, 300)
    return ds.drol(FORMULAS[family], labelled, "s", target, family=family), labelled, family


def test_a_source_without_events_takes_the_others_slopes(without_events):
    fit, labelled, _ = without_events
    sizes, slopes = labelled.groupby("s").e.sum()[:3], fit.source_coef.iloc[1:]
    assert_allclose(slopes[3], np.average(slopes[[0, 1, 2]], axis=1, weights=sizes))
    assert_allclose(fit.predict_sources().mean(), fit.predict().mean())
    assert any("takes the other sources' slopes" in note for note in fit.notes)
    assert not any("outcome is the same" in text for text in fit.warnings)


def test_a_source_without_events_leaves_the_intervals(without_events):
    fit, labelled, _ = without_events
    lower, upper = fit.confint("value").iloc[0]
    assert 0 <= lower <= fit.value <= upper < np.inf
    effects = fit.effects()
    assert ((effects["lower"] < effects["estimate"]) & (effects["upper"] < np.inf)).all()
    assert fit.effects(by_source=True)["estimate"].isna().tolist() == [False] * 6 + [True] * 2
    assessment = fit.assess()
    assert assessment.lower == assessment.by_source["lower"][:3].min()
    assert np.isfinite(fit.predict(labelled, interval="prediction")).all(axis=None)
    assert fit.score(labelled).loc[3, "reward"] == 0


def test_a_source_without_events_leaves_the_summary_and_the_plots(without_events):
    fit, labelled, _ = without_events
    assert "nan" not in str(fit.summary()).lower().split()
    for kind, options in (dict.fromkeys(PLOTS, {}) | {"calibration": {"data": labelled}}).items():
        ax = fit.plot(kind, **options)
        assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()
        pyplot.close(ax.figure)


@pytest.mark.parametrize("family", FAMILIES)
def test_score_refits_each_sources_intercept_on_the_link(family):
    fit = ds.drol(FORMULAS[family], sites(family, INTERCEPTS, SLOPES, 150), "s", family=family)
    new = sites(family, [-2, 1], SLOPES[1], 200, seed=2)
    glm = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}[family]()
    for s, rows in new.groupby("s"):
        offset = glm.link(fit.predict(rows))
        counts = sm.GLM(rows.y, np.ones(len(rows)), glm, offset).fit(tol=1e-12).fittedvalues
        null = rows.e * rows.y.sum() / rows.e.sum()
        reward = np.sum(((rows.y - null) ** 2 - (rows.y - counts) ** 2) / rows.e) / rows.e.sum()
        scores = fit.score(new).loc[s]
        assert_allclose(scores["reward"], reward)
        assert_allclose(scores["rmse"] ** 2, np.mean((rows.y - fit.predict(rows)) ** 2))


BINOMIAL = {"family": "binomial"}


@pytest.mark.parametrize(
    ("family", "first", "change", "demean"),
    [
        ("binomial", BINOMIAL, {"loss": "regret"}, False),
        ("binomial", BINOMIAL | {"loss": "regret"}, {"loss": "reward"}, True),
        ("binomial", BINOMIAL | {"demean": True}, {"loss": "squared_error"}, True),
        ("binomial", BINOMIAL, {"benchmark": "mean"}, False),
        ("binomial", BINOMIAL, {"target_mean": 0.2}, True),
        ("binomial", BINOMIAL | {"correction": "none"}, {"target_mean": 0.2}, True),
        ("binomial", BINOMIAL, {"family": None}, False),
        ("binomial", {}, BINOMIAL, True),
        ("binomial", {}, {"learner": LogisticRegression()}, True),
        ("binomial", {"learner": LogisticRegression()}, {"learner": "auto"}, False),
        ("binomial", {}, {"target_mean": 0.2}, True),
        ("binomial", {"target_mean": 0.2}, {"target_mean": None}, False),
        ("poisson", {}, {"loss": "squared_error"}, False),
        ("poisson", {"benchmark": "mean"}, {"benchmark": None}, True),
        ("poisson", {"correction": "none", "target_mean": 2}, {"target_mean": None}, True),
        ("poisson", {"correction": "none"}, {"target_mean": 2, "correction": "onestep"}, True),
        ("poisson", {}, {"family": "gaussian"}, False),
        ("poisson", {"family": "gaussian"}, {"family": None}, True),
        ("poisson", {}, {"family": "poisson", "learner": PoissonRegressor()}, True),
    ],
    ids=str,
)
def test_an_update_settles_demean_as_a_new_fit_does(family, first, change, demean):
    data = FORMULAS[family], sites(family, INTERCEPTS, SLOPES, 80), "s", new_site(family, 100)
    first = first | {"folds": 2, "ratio": "none"}
    fit, direct = ds.drol(*data, **first), ds.drol(*data, **first | change)
    starts = [fit]
    if change.keys().isdisjoint(["family", "learner"]):  # a pickle cannot read the frames again
        starts.append(pickle.loads(pickle.dumps(fit)))
    for updated in (start.update(**change) for start in starts):
        assert (updated.demean, direct.demean, updated.call) == (demean, demean, direct.call)
        assert_allclose(updated.gamma_raw, direct.gamma_raw)
        assert_allclose(updated.predict(), direct.predict(), rtol=1e-6)
        assert_allclose(updated.noise_variance, direct.noise_variance)
