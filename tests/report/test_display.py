import ast
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import drol_stats as ds
from drol_stats._report.plots.style import labels
from drol_stats._report.plots.weights import coordinates
from drol_stats._results.rendering import latex_text

NAMES = ["<b>R&D</b>", r"_$\nonsense$ 5%", "[x] #1 {a}"]
KINDS = ["weights", "coefficients", "overlap", "path", "geometry"]


@pytest.fixture(scope="module")
def fit():
    data = ds.datasets.dense_linear().sample(300, 1000)
    xs = dict(zip(NAMES, data.xs.values(), strict=True))
    return ds.drol_fit(xs, list(data.ys.values()), data.x_target, prior=ds.Box(0.1, 0.7))


def test_names_stay_text_in_html(fit):
    page = ElementTree.fromstring(fit.summary()._repr_html_().replace("<br>", "<br/>"))
    assert [cell.text for cell in page.find("table/tbody").iter("th")] == NAMES
    assert f"{fit.confint('weights').iloc[0, 1]:.4f}" in [cell.text for cell in page.iter("td")]


def test_names_stay_text_in_latex(fit):
    text = fit.summary().as_latex()
    assert r"\textless{}b\textgreater{}R\&D" in text
    assert r"\_\$\textbackslash{}nonsense\$ 5\% & " in text
    assert r"{[}x{]} \#1 \{a\} & " in text


def test_greek_letters_and_symbols_become_latex_commands(data):
    xs = [pd.DataFrame(x, columns=["β1", "µg/m³", "°C", "CO₂ ≥ 5"]) for x in data.xs.values()]
    named = dict(zip(["Δx", "Ωmega", "±"], xs, strict=True))
    text = ds.drol_fit(named, list(data.ys.values()), correction="none").summary().as_latex()
    assert text.isascii()
    assert r"\ensuremath{\beta}1 & " in text
    assert r"\ensuremath{\mu}g/m\ensuremath{^3} & " in text
    assert r"\ensuremath{^\circ}C & " in text
    assert r"CO\ensuremath{_2} \ensuremath{\geq} 5 & " in text
    assert r"\ensuremath{\Delta}x & " in text


def test_latex_has_the_whole_greek_alphabet_and_leaves_other_scripts_alone():
    alphabet = "αβγδεζηθικλμνξοπρςστυφχψω"
    assert latex_text(alphabet + alphabet.upper() + "\N{OHM SIGN}").isascii()
    assert latex_text("Nime\N{COMBINING ACUTE ACCENT} 北京") == "Nimé 北京"


def non_ascii_strings(path):
    """A string that stands alone is a docstring, and is left out."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    values = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
    return [value for value in values if isinstance(value, str) and not value.isascii()]


def test_the_packages_own_text_suits_an_ascii_console():
    root = Path(ds.__file__).parent
    draw = {*root.glob("_report/plots/*.py"), root / "_api/cv_result.py"}
    draw |= set(root.glob("theory/*.py"))  # the claims are in the paper's symbols
    read = {root / "_data/tables.py", root / "_results/rendering.py"}
    others = set(root.rglob("*.py")) - draw - read
    assert [(path.name, text) for path in others for text in non_ascii_strings(path)] == []


def test_the_summary_shows_cheap_intervals_and_points_to_the_rest(fit):
    np.testing.assert_allclose(fit.summary().coefficients[["lower", "upper"]], fit.confint())
    data = ds.datasets.sparse_linear().sample(100, 200)
    wide = ds.drol_fit(data.xs, data.ys, data.x_target).summary()
    assert "lower" in wide.sources
    assert "lower" not in wide.coefficients
    assert any("fit.confint(terms)" in note for note in wide.notes)


def test_the_summary_shows_the_largest_effects_whatever_their_units():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2, 400, 30))
    ys = xs @ np.arange(1.0, 31) + rng.normal(size=(2, 400))
    xs[:, :, 29] *= 1e7
    found = ds.drol_fit(list(xs), list(ys))
    table = found.summary().coefficients
    assert list(table.index) == ["(Intercept)", *(f"x{j}" for j in range(29, 9, -1))]
    np.testing.assert_allclose(table[["lower", "upper"]], found.confint().loc[table.index])
    assert not re.search(r"\de[-+]\d", str(found.summary()))


@pytest.mark.parametrize("benchmark", ["mean", 1.02805e-16, None])
def test_rounding_is_printed_as_zero(benchmark):
    x = np.random.default_rng(0).normal(size=(100, 2))
    x -= x.mean(axis=0)
    found = ds.drol_fit([x, x], [x[:, 0], -x[:, 0]], benchmark=benchmark, correction="none")
    assert not re.search(r"\de[-+]\d", f"{found}{found.summary()}")


@pytest.mark.parametrize("kind", KINDS)
def test_each_plot_draws_every_name_on_the_axes_given(fit, kind, tmp_path):
    ax = Figure().add_subplot()
    assert fit.plot(kind, ax) is ax
    ax.figure.savefig(tmp_path / "plot.png")  # fails if a name is read as mathematics
    texts = [*ax.get_yticklabels(), *(ax.get_legend().get_texts() if ax.get_legend() else [])]
    assert set(NAMES) <= {text.get_text().strip().replace(r"\$", "$") for text in texts}


@pytest.mark.parametrize("kind", [*KINDS, "residuals", "rewards"])
def test_long_names_keep_the_part_in_which_they_differ(data, kind):
    places = ["North", "South", "Harbour"]
    names = [f"University Hospital of the {place} District, intensive care" for place in places]
    terms = [f"blood_pressure_measured_on_day_{day}_after_the_admission" for day in (1, 2, 10, 11)]
    xs = [pd.DataFrame(x, columns=terms) for x in data.xs.values()]
    fit = ds.drol_fit(dict(zip(names, xs, strict=True)), list(data.ys.values()))
    ax = fit.plot(kind, Figure().add_subplot())
    texts = [tick.get_text() for tick in ax.get_yticklabels()] + ax.get_legend_handles_labels()[1]
    assert len(set(texts)) == len(texts)
    assert {f"University…{place}…nsive care" for place in places} <= set(texts)


@pytest.mark.parametrize(
    "names",
    [
        [1, "1", "1 (2)"],
        ["a b", "a  b", " a b"],
        ["a" * length for length in range(30, 70)],
        [f"{'x' * 30}{a}{'y' * 30}{b}{'z' * 30}{c}{'w' * 30}" for a, b, c in np.ndindex(2, 2, 2)],
    ],
)
def test_distinct_names_have_distinct_labels_that_fit(names):
    found = set(labels(names).values())
    assert len(found) == len(names)
    assert max(map(len, found)) <= 48


def test_the_weights_plot_shows_the_fits_numbers(fit):
    ax = fit.plot("weights", Figure().add_subplot(), level=0.8)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), fit.weights)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_array_equal(ends, fit.confint("weights", 0.8))


def test_two_sources_are_drawn_at_their_true_distances():
    gamma = np.array([[4.0, 1], [1, 2]])
    points, shown = coordinates(gamma)
    np.testing.assert_allclose(points @ points.T, gamma)
    assert shown == pytest.approx(1)


def test_users_text_stays_text_in_every_plot(data):
    names = ["_first", "cost $^ or ^$", "third"]
    xs = {
        name: pd.DataFrame(x[:, :3], columns=names)
        for name, x in zip(names, data.xs.values(), strict=True)
    }
    ys = list(data.ys.values())
    fit = ds.drol_fit(xs, ys)
    kinds = ("weights", "coefficients", "overlap", "residuals", "path", "geometry")
    cv = ds.cv_drol_fit(xs, ys, candidates={names[0]: {}, names[1]: {"learner": "ridge"}}, cv=2)
    for ax in (*map(fit.plot, kinds), cv.plot()):
        ax.figure.canvas.draw()
        texts = " ".join(text.get_text() for text in ax.figure.findobj(Text))
        assert "_first" in texts
        assert r"cost \$^ or ^\$" in texts
        pyplot.close(ax.figure)


def test_coefficients_are_plotted_per_standard_deviation_with_their_intervals():
    data = ds.datasets.dense_linear().sample(200, 200)
    sampling = np.array([1000, 1, 1, 1, 0.001])
    fit = ds.drol_fit({name: x * sampling for name, x in data.xs.items()}, data.ys)
    spread = np.vstack(list(data.xs.values())).std(axis=0) * sampling
    for settings, scale in (({}, spread), ({"standardize": False}, np.ones(5))):
        ax = fit.plot("coefficients", Figure().add_subplot(), **settings)
        drawn = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        np.testing.assert_allclose(drawn["robust"].get_xdata(), fit.coef[1:] * scale)
        ends = np.array(drawn["95% interval"].get_segments())[:, :, 0]
        np.testing.assert_allclose(ends, fit.confint()[1:] * scale[:, None], rtol=1e-6)
    plug_in = ds.drol_fit(data.xs, data.ys, correction="none")
    ax = plug_in.plot("coefficients", Figure().add_subplot())
    assert "95% interval" not in ax.get_legend_handles_labels()[1]


def test_the_geometry_plot_marks_the_weights_that_each_loss_would_give():
    data = ds.datasets.dense_linear().sample(150, 500)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, learner="ridge", borrow=True, loss="regret")
    marks = []
    for each in (fit, fit.update(loss="reward")):
        lines = {line.get_label(): line for line in each.plot("geometry").lines}
        marks.append(lines["robust: reward"].get_xydata())
    np.testing.assert_allclose(*marks)
