"""The manual's table from the paper to the code is true."""

import importlib
import inspect
import re
import sys
from pathlib import Path

import drol_stats as ds
from drol_stats import _equations

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
TABLE = PAGE.split("## From the paper to the code")[1].split("## One mechanism")[0]
LISTED = re.findall(r"`(_[\w.]+)\.(\w+)`", TABLE)


def test_fits_run_every_function_in_the_table(data, wide):
    ran = set()
    sys.setprofile(lambda frame, event, argument: ran.add(frame.f_code))
    try:
        fit = ds.drol_fit(data.xs, data.ys, data.x_target)
        fit.score(data.xs, data.ys)
        fit.update(loss="regret")
        fit.update(loss="squared_error", correction="calibrated")
        ds.drol_fit(wide.xs, wide.ys, wide.x_target)
    finally:
        sys.setprofile(None)
    for module, name in LISTED:
        assert getattr(importlib.import_module(f"drol_stats.{module}"), name).__code__ in ran, name


def test_the_table_lacks_no_equation():
    equations = {name for name, _ in inspect.getmembers(_equations, inspect.isfunction)}
    assert equations == {name for module, name in LISTED if module == "_equations"}
