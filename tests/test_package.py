"""What the package promises as a whole: its names, a quiet import, and its layout."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import drol_stats as ds

ROOT = Path(ds.__file__).parent
LAYERS = [
    "_types", "_errors", "_rows", "_memory_maps", "_parallel", "_inputs", "_folds", "_weights", "_learners",
    "_crossfit", "_inference", "_results", "_api", "_messages", "datasets", "_theory",
    "theory", "baselines", "federated", "__init__",
]  # fmt: skip


def public_names():
    """A line per name: a function's arguments, or a class's public members."""
    for module in (ds, ds.baselines, ds.datasets, ds.federated, ds.theory):
        for name in sorted(module.__all__):
            value = getattr(module, name)
            label = f"{module.__name__}.{name}".removeprefix("drol_stats.")
            if inspect.isfunction(value):
                yield f"{label}({', '.join(inspect.signature(value).parameters)})"
            elif inspect.isclass(value) and not issubclass(value, BaseException):
                members = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
                yield f"{label}: {' '.join(sorted(m for m in members if not m.startswith('_')))}"
            else:
                yield label


def test_the_public_names():
    """They are a promise: the list may grow, and never shrink."""
    promised = (Path(__file__).parent / "public_names.txt").read_text().splitlines()
    assert list(public_names()) == promised
    assert {name for name in vars(ds) if not name.startswith("_")} == set(ds.__all__)


def test_importing_and_fitting_print_nothing_and_change_no_global_state():
    script = """
import logging, os, pickle, random, sys, warnings
import numpy as np, pandas as pd, scipy.linalg, scipy.optimize, scipy.sparse, scipy.special, joblib

def state():
    return (pickle.dumps(np.random.get_state()), random.getstate(), np.geterr(),
            np.get_printoptions(), list(logging.root.handlers), logging.root.level)

before, filters, environment = state(), list(warnings.filters), dict(os.environ)
import drol_stats as ds
assert state() == before and warnings.filters == filters and os.environ == environment
assert "matplotlib" not in sys.modules
data = ds.datasets.sparse_linear(s=8).sample(200, 500)
ds.drol_fit(data.xs, data.ys, data.x_target).summary()
assert state() == before and warnings.filters == filters and os.environ == environment
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_follow_the_layout(layer):
    files = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("drol_stats"):
                used = [*node.module.split("."), "__init__"][1]
                assert LAYERS.index(used) <= LAYERS.index(layer), f"{file} imports {node.module}"


def test_the_studies_use_the_public_interface_alone():
    for file in (Path(__file__).parents[1] / "validation").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            private = isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]
            assert not private, f"{file}, line {node.lineno}"
            assert "drol_stats._" not in (getattr(node, "module", None) or ""), file
