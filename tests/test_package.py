"""What the package promises as a whole: its signatures, a quiet import, and its layout."""

import ast
import graphlib
import inspect
import subprocess
import sys
import typing
from importlib import import_module
from pathlib import Path

import drol_stats as ds

ROOT = Path(ds.__file__).parent
LAYERS = [
    "_types", "_messages", "_seeds", "_equations", "_sampling", "_families", "_rows", "_parallel",
    "_solver", "_data", "_weights", "_models", "_ratios", "_estimator", "_inference", "_results",
    "_report", "_selection", "_api", "datasets", "theory", "baselines", "federated", "testing", "",
]  # fmt: skip
MODULES = (ds, ds.baselines, ds.datasets, ds.federated, ds.testing, ds.theory)


def test_every_public_signature_can_be_read_and_resolved():
    for module in MODULES:
        for value in (getattr(module, name) for name in module.__all__):
            members = vars(value).values() if inspect.isclass(value) else [value]
            for function in filter(inspect.isfunction, members):
                signature = inspect.signature(function)
                for parameter in signature.parameters.values():
                    assert len(str(parameter)) < 120, (function, parameter.name)
                assert len(str(signature)) < 1500, function
                typing.get_type_hints(function)


def test_importing_and_fitting_print_nothing_and_change_no_global_state():
    script = """
import logging, os, pickle, random, sys, warnings
import numpy as np, pandas as pd, scipy.linalg, scipy.optimize, scipy.sparse, scipy.special, joblib

def state():
    return (pickle.dumps(np.random.get_state()), random.getstate(), np.geterr(),
            np.get_printoptions(), list(logging.root.handlers), logging.root.level)

before, filters, environment = state(), list(warnings.filters), dict(os.environ)
import drol_stats as ds
from drol_stats import *
assert state() == before and warnings.filters == filters and os.environ == environment
assert "matplotlib" not in sys.modules and "hypothesis" not in sys.modules
data = ds.datasets.sparse_linear(s=8).sample(200, 500)
ds.drol_fit(data.xs, data.ys, data.x_target).summary()
assert state() == before and warnings.filters == filters and os.environ == environment
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_each_public_name_is_the_one_that_type_checkers_see():
    tree = ast.parse((ROOT / "__init__.py").read_text(encoding="utf-8"))
    homes = [node for node in ast.walk(tree) if "drol_stats._" in getattr(node, "module", "")]
    assert len(homes) > 10
    for node in homes:
        for alias in node.names:
            assert getattr(ds, alias.name) is getattr(import_module(node.module), alias.name)


def imports():
    """The modules that each module imports, anywhere in its file."""
    files = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in ROOT.rglob("*.py")
    }
    del files["drol_stats.theory._paper"]  # it is written as a user's script is
    graph = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & set(files)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                named = {f"{node.module}.{alias.name}" for alias in node.names}
                graph[name] |= {n if n in files else node.module for n in named} & set(files)
    return graph


def test_imports_follow_the_layout():
    for name, used in imports().items():
        own, *others = (LAYERS.index([*module.split("."), ""][1]) for module in (name, *used))
        assert max(others, default=0) <= own, name


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert "drol_stats._api.fit" in graph["drol_stats._api.drol"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_no_two_classes_share_a_name():
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in ROOT.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in names if names.count(name) > 1] == []


def test_public_dataclasses_have_no_private_fields():
    for module in MODULES:
        for name in module.__all__:
            fields = getattr(getattr(module, name), "__dataclass_fields__", ())
            assert not [field for field in fields if field.startswith("_")], name


def test_the_studies_use_the_public_interface_alone():
    for file in (Path(__file__).parents[1] / "validation").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            private = isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]
            assert not private, f"{file}, line {node.lineno}"
            assert "drol_stats._" not in (getattr(node, "module", None) or ""), file
