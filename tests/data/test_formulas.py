import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds


@pytest.fixture
def frames(data):
    rng = np.random.default_rng(0)
    return [frame.assign(g=rng.choice(list("abc"), len(frame))) for frame in data.frames()]


def fit(formula, frames, **options):
    return ds.drol(formula, frames[0], "source", frames[1], **options)


def test_a_formula_gives_the_fit_of_its_design(frames):
    def design(d):
        b, c = d["g"] == "b", d["g"] == "c"
        return np.column_stack([d.x0, b, c, np.exp(d.x1 / 2), d.x2**2, d.x0 * b, d.x0 * c])

    groups = dict(list(frames[0].groupby("source")))
    xs, ys = {k: design(d) for k, d in groups.items()}, {k: d["y"] for k, d in groups.items()}
    by_formula = fit("y ~ x0 * g + exp(x1 / 2) + I(x2^2)", frames)
    assert_allclose(by_formula.coef, ds.drol_fit(xs, ys, design(frames[1])).coef)
    assert list(by_formula.coef.index[:4]) == ["(Intercept)", "x0", "g[T.b]", "g[T.c]"]


@pytest.mark.parametrize(
    ("dotted", "spelled"),
    [
        ("y ~ .", "y ~ x0 + x1 + x2 + x3 + g"),
        ("y ~ . - x1 - g", "y ~ x0 + x2 + x3"),
        ("y ~ . + x1:x2", "y ~ x0 + x1 + x2 + x3 + g + x1:x2"),
        ("y ~ (. - g)^2", "y ~ (x0 + x1 + x2 + x3)^2"),
        ("y ~ (. - g) * g", "y ~ (x0 + x1 + x2 + x3) * g"),
        ("I(y / 2) ~ . - g", "I(y / 2) ~ x0 + x1 + x2 + x3"),
    ],
)
def test_the_dot_leaves_out_group_fold_and_cluster(frames, dotted, spelled):
    labelled = frames[0].assign(day=frames[0].index // 2, fold=frames[0].index // 2 % 3)
    first, second = (
        fit(f, (labelled, frames[1]), folds="fold", cluster="day") for f in (dotted, spelled)
    )
    pd.testing.assert_series_equal(first.coef, second.coef)
    np.testing.assert_array_equal(first.folds["s1"], labelled["fold"][:150])


@pytest.mark.parametrize("term", ["scale(x0)", "center(x0)", "poly(x0, 3)", "bs(x0, df=5)", "g"])
def test_new_rows_get_the_design_of_the_sources(frames, term):
    frames[1].loc[0, "x0"] = 9.0  # beyond the outer knots
    fitted = fit(f"y ~ {term} + x1", frames)
    assert_allclose(fitted.predict(frames[1][:1]), fitted.predict()[:1])


def test_centring_comes_from_the_sources(frames):
    assert_allclose(
        fit("y ~ scale(x0) + x1", frames).predict(), fit("y ~ x0 + x1", frames).predict()
    )


def test_formulas_see_the_callers_names(frames):
    power = 2

    def raised(x):
        return x**power

    fitted = ds.drol("y ~ raised(x0) + I(x1 * power)", frames[0], "source", frames[1])
    assert_allclose(fitted.coef, fit("y ~ I(x0**2) + I(2 * x1)", frames).coef)


def test_sources_are_sorted_and_the_pooled_rows_keep_their_order(frames):
    shuffled = frames[0].sample(frac=1, random_state=0)
    fitted = ds.drol("y ~ x0 + g", shuffled, "source")
    assert fitted.sources == ("s1", "s2", "s3")
    pd.testing.assert_series_equal(fitted.predict(), fitted.predict(shuffled))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x0 + X1", "uses 'X1', which .* Did you mean 'x1'"),
        ("x0 + x1", "needs an outcome"),
        ("y ~ x0 +* (", "cannot be read"),
        ("np.c_[y, x0] ~ x1", "must be one number per row"),
        ("y ~ x0 + (1 | g)", "no random effects"),
        ("y ~ 2 * x0", "'2', which is not a term"),
        ("y ~ s(x0)", "calls 's', which is no function"),
        ("y ~ ifelse(is.na(x0), 0, x0)", "'is.na', but missing values are dropped or filled"),
        ("y ~ np.maximum(x0, x1, x2)", "maximum takes 2 argument"),
        ("y ~ sqrt(x0, x1)", "cannot be evaluated at sqrt"),
        ("y ~ I(g > 'a')", "only numbers and ordered factors"),
        ("y ~ I(x0 > 0 && x1 > 0)", "'&&' is out of place"),
        ("y ~ poly(sign(x0), 2)", "more than the 2 distinct values"),
        ("y ~ bs(x0, knots=c(0, 50))", "between the boundary knots"),
        ("y ~ factor(g, levels=c('a', 'b'))", "`levels` lacks 'c'"),
        ("y ~ I(log(x0) > 0)", "is not a number in source 's1'"),
        ("y ~ cut(x0, c(-1, 0, 1))", "is not a number in source 's1'"),
        ("y ~ x0 - 1", "removes the intercept"),
        ("y ~ y + x0", "on both sides"),
        ("y ~ log(x0)", r"Term 'log\(x0\)' is not a number in source 's1', row \d+"),
        ("log(y) ~ x0", r"The outcome 'log\(y\)' is not a number in source 's1'"),
        ("y ~ log(g)", r"cannot be evaluated.*log\(g\)"),
        ("y ~ I(x0 - x0.mean())", "depends on other rows"),
        ("g ~ x0", "Column 'g' holds text .* the outcome must be numeric"),
        (3, "`formula` must be text"),
    ],
)
def test_bad_formulas(frames, formula, message):
    with pytest.raises(ds.DrolError, match=message):
        fit(formula, frames)
