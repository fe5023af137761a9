"""A released call keeps its estimates, and the names of its coefficients."""

import json

import pytest

from tests.released.calls import CALLS, RECORD

EXPECTED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_keeps_its_estimates(name):
    found = CALLS[name]()
    for part, expected in EXPECTED[name].items():
        assert found[part] == (expected if part == "terms" else pytest.approx(expected, abs=1e-4))
