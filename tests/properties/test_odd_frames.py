"""Whatever the frame, `drol` gives valid weights or our own error. A sound one is never refused."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drol_stats as ds

SOUND = {
    "normal": lambda rng, n: rng.normal(size=n),
    "huge": lambda rng, n: 1e9 + 1e3 * rng.normal(size=n),
    "tiny": lambda rng, n: 1e-12 * rng.normal(size=n),
    "skewed": lambda rng, n: np.exp(8 * rng.normal(size=n)),
    "constant": lambda rng, n: np.full(n, 3),
    "rare": lambda rng, n: np.arange(n) == 0,
    "nullable": lambda rng, n: pd.array(rng.choice([1, 2, 5, 7, None], n), "Int64"),
    "boolean": lambda rng, n: pd.array(rng.choice([True, False, True, None], n), "boolean"),
    "decimal": lambda rng, n: [Decimal(int(v)) for v in rng.integers(9, size=n)],
}
COLUMNS = SOUND | {
    "text": lambda rng, n: rng.choice(["a", "b", "B ", ""], n),
    "category": lambda rng, n: pd.Categorical(rng.choice([1, 2], n), [2, 1, 0]),
    "intervals": lambda rng, n: pd.cut(rng.random(n), [0, 0.5, 1]),
    "empty": lambda rng, n: [None] * n,
    "complex": lambda rng, n: rng.normal(size=n) + 1j,
    "durations": lambda rng, n: pd.to_timedelta(rng.integers(9, size=n), "D"),
}
STRAYS = [None, np.nan, np.inf, 1e300, "n/a", "12,5", b"x", [1], {}, datetime.date(2020, 1, 1)]
FORMULAS = ["y ~ .", "y ~ a * b", "y ~ C(a) + b", "y ~ poly(a, 2)", "log(y) ~ a + bs(b, df=4)"]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "loss": st.sampled_from(["squared_error", "regret"]),
        "correction": st.sampled_from(["none", "calibrated"]),
        "learner": st.sampled_from(["ols", "lasso"]),
        "folds": st.sampled_from([1, 2, 2, 2, "b"]),
        "benchmark": st.just("mean"),
    },
)


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    kinds = {"y": draw(st.sampled_from(list(SOUND)))}
    kinds |= {name: draw(st.sampled_from(list(COLUMNS))) for name in "ab"}
    both = []
    for n in (draw(st.sampled_from([70, 70, 70, 16, 3, 0])), draw(st.sampled_from([40, 40, 1]))):
        frame = pd.DataFrame({name: COLUMNS[kind](rng, n) for name, kind in kinds.items()})
        frame["g"] = np.resize(draw(st.sampled_from([[1, 2], ["u"], ["u", 2.5, None]])), n)
        if n and draw(st.integers(0, 3)) == 3:
            name = draw(st.sampled_from(list(frame)))
            values = frame[name].tolist()
            frame[name] = pd.Series([draw(st.sampled_from(STRAYS)), *values[1:]], dtype=object)
        both.append(frame.set_axis(rng.integers(5, size=n)))
    return both


def assert_valid(fit, target):
    assert fit.weights.min() >= 0
    assert abs(fit.weights.sum() - 1) < 1e-8
    assert fit.predict().index.equals(target.index)
    assert fit.call in " ".join(str(fit.summary()).split())


def test_valid_weights_or_our_own_error():
    fitted = []

    @settings(max_examples=150)
    @given(frames(), st.sampled_from(FORMULAS), OPTIONS, st.sampled_from([None, None, None, "a"]))
    def check(both, formula, options, cluster):
        data, target = both
        try:
            fit = ds.drol(formula, data=data, group="g", target=target, cluster=cluster, **options)
        except ds.DrolError:
            return
        assert_valid(fit, target)
        fitted.append(formula)

    check()
    assert len(fitted) >= 15


@pytest.mark.parametrize("outcome", ["normal", "huge", "tiny", "nullable", "boolean", "decimal"])
@pytest.mark.parametrize("kind", [*SOUND, "category", "intervals"])
def test_sound_frames_are_fitted(outcome, kind):
    rng = np.random.default_rng(0)
    data, target = (
        pd.DataFrame(
            {"y": SOUND[outcome](rng, n), "a": COLUMNS[kind](rng, n), "b": rng.normal(size=n)}
        )
        for n in (140, 40)
    )
    fit = ds.drol("y ~ a * b", data.assign(g=data.index % 2), "g", target, benchmark="mean")
    assert_valid(fit, target)
