"""A released call keeps its estimates, and the names of its coefficients."""

import json

import pytest

from tests.released.calls import CALLS, record_of


@pytest.mark.parametrize(
    ("commit", "name"), [(commit, name) for commit in CALLS for name in CALLS[commit]]
)
def test_a_released_call_keeps_its_estimates(commit, name):
    found = CALLS[commit][name]()
    for part, expected in json.loads(record_of(commit).read_text())[name].items():
        assert found[part] == (expected if part == "terms" else pytest.approx(expected, abs=1e-4))
