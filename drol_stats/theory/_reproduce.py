"""Run a small study of one of the paper's results, and judge it."""

from __future__ import annotations

import importlib
import inspect
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._messages import DrolWarning
from drol_stats._report.plots.style import plot
from drol_stats._types import Seed
from drol_stats.theory._rates import RateStudy

_ROUNDING = 1e-9
_FONT_SIZE = 13


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """A claim, with the measurements that test it. `reproduce` returns one.

    Attributes
    ----------
    claim : str
        What the paper says.
    checks : dict
        For each measurement's name, a tuple ``(measured, lowest, highest)``, which gives it and its
        acceptance range. A `RateStudy` stands for its slope, and an array for its mean.
    controls : dict
        The same for methods or formulas that are wrong, and so should fall outside that range.
    curves : dict of RateStudy
        What `plot` draws, by its label.
    error : str
        What the curves measure.
    code : str
        A script that makes this result from public functions, to copy and change.
    """

    claim: str
    checks: Mapping[str, tuple[Any, float, float]]
    controls: Mapping[str, tuple[Any, float, float]]
    curves: Mapping[str, RateStudy]
    error: str = "mean error"
    code: str = ""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check and control.

        It has `measured`, its Monte Carlo `std_error`, the range from `lowest` to `highest`, and
        the flags `in_range` and `is_control`.
        """
        rows = []
        for is_control, named in ((False, self.checks), (True, self.controls)):
            for name, (measured, lowest, highest) in named.items():
                if isinstance(measured, RateStudy):
                    value, error = measured.slope.slope, measured.slope.standard_error
                else:
                    value, error = pd.Series(np.ravel(measured), dtype=float).agg(["mean", "sem"])
                in_range = lowest - _ROUNDING <= value <= highest + _ROUNDING
                rows.append((name, value, error, lowest, highest, in_range, is_control))
        names = ["check", "measured", "std_error", "lowest", "highest", "in_range", "is_control"]
        return pd.DataFrame(rows, columns=names).set_index("check")

    @property
    def holds(self) -> bool:
        """Whether every check lies in its range, and every control outside."""
        table = self.table
        return bool((table["in_range"] != table["is_control"]).all())

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves on log axes, new ones by default, and return them.

        The bars are two Monte Carlo standard errors, and the legend gives each slope's interval.
        """
        return plot(partial(_draw, self), "reproduction", ax, 12, {})

    def __repr__(self) -> str:
        lines = [textwrap.fill(self.claim, 88), ""]
        for row in self.table.reset_index().to_dict("records"):
            accepted = (
                "{lowest:g}" if row["lowest"] == row["highest"] else "{lowest:g} to {highest:g}"
            )
            found = "yes" if row["in_range"] else "no"
            if row["is_control"]:
                found = "YES, although it is a control" if row["in_range"] else "no, as it should"
            lines += [
                ("Control: " if row["is_control"] else "") + row["check"],
                f"    {{measured:.3f}} ± {{std_error:.3f}}. Is it {accepted}? {found}".format(
                    **row
                ),
            ]
        rounds = len(next(iter(self.curves.values())).errors) if self.curves else "the"
        checks = self.table.query("not is_control")
        outside = np.maximum(checks.lowest - checks.measured, checks.measured - checks.highest)
        is_refuted = np.where(
            checks.lowest == checks.highest, ~checks.in_range, outside > 2 * checks.std_error
        )
        verdict = "The claim holds" if self.holds else "The study cannot tell"
        verdict = "The claim does NOT hold" if is_refuted.any() else verdict
        ending = f"{verdict}, in {rounds} replications. A ± is one Monte Carlo standard error."
        return "\n".join([*lines, "", ending])


def _draw(result: Reproduction, ax: Any) -> None:
    for label, study in result.curves.items():
        study.plot(ax, label=label)
    for line in ax.lines:
        line.set(linewidth=2, markersize=7)
    title = re.sub(r"n\^\(−(.*?)\)", r"$n^{-\1}$", textwrap.fill(result.claim, 72))
    size = max(_FONT_SIZE, ax.xaxis.label.get_fontsize())
    ax.set_title(title, fontsize=_FONT_SIZE)
    ax.set_xlabel(ax.get_xlabel(), fontsize=size)
    ax.set_ylabel(result.error, fontsize=size)
    ax.tick_params(labelsize=size - 1)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize=size - 1, loc="upper left", bbox_to_anchor=(0, -0.15))


def reproduce(
    name: str | None = None, *, rounds: int | None = None, seed: Seed = 0, n_jobs: int | None = None
) -> Any:
    r"""Check one of the paper's results by simulation, in under a minute.

    Most results say that an error falls as $E\|\hat f - f^*\| \propto n^b$, and the study measures
    $b$. Each has a control, such as a wrong formula, that must fail the same check.

    Parameters
    ----------
    name : str, optional
        Such as "theorem-4.2" or "sparse-rate". Without one, the names are listed.
    rounds : int, optional
        The number of replications. Each study has its own default.
    seed, n_jobs
        As in `drol_fit`. The workers can be a Dask cluster's.

    Returns
    -------
    Reproduction, or Series
        It has `claim`, `holds`, `table`, `plot()`, and `code` to copy. Without a `name`, the result
        is a Series that says what each study checks.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.reproduce().index[:2].tolist()
    ['theorem-2.1', 'proposition-2.1']
    >>> ds.theory.reproduce("theorem-2.1").holds
    True
    """
    paper = importlib.import_module("drol_stats.theory._paper")  # it imports the whole package
    if name is None:
        says = {key: str(study.__doc__).splitlines()[0] for key, study in paper.RESULTS.items()}
        return pd.Series(says, name="checks that").rename_axis("name")
    study = paper.RESULTS[options.choice(name, "name", list(paper.RESULTS))]
    given = {"seed": options.as_seed(seed), "n_jobs": options.as_runner(n_jobs, "auto").n_jobs}
    if rounds is not None:
        given["rounds"] = options.whole_number(rounds, "rounds", 2)
    with warnings.catch_warnings(action="ignore", category=DrolWarning):  # of single small samples
        return replace(study(**given), code=_script(paper, study, given))


def _script(paper: ModuleType, study: Callable[..., Any], given: Mapping[str, Any]) -> str:
    """Return the study's source, with the imports that it uses and a call."""
    functions = [paper.minimax] if "minimax(" in inspect.getsource(study) else []
    body = "\n\n".join(map(inspect.getsource, (*functions, study))).replace("  # fmt: skip", "")
    imports = re.findall(r"^((?:from|import) .*?(\w+))$", inspect.getsource(paper), re.MULTILINE)
    used = "\n".join(line for line, name in imports if re.search(rf"\b{name}\b", body))
    arguments = ", ".join(f"{key}={value}" for key, value in given.items())
    return f"{used}\n\n\n{body}\n\nresult = {study.__name__}({arguments})\nprint(result)\n"
