import re
import runpy

import pytest

from tests.manual import NEEDS, PAGES, ROOT, can_run, with_real_output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    if not can_run(page):
        pytest.skip(f"set {NEEDS[page.stem]} to the path of this page's data")
    assert with_real_output(page, tmp_path) == page.read_text(encoding="utf-8")


def test_make_example_prints_the_figures_of_the_readme(capsys):
    runpy.run_path(ROOT / "docs" / "examples" / "high_dimensional.py")
    pooled, _, drol, best = re.findall(r"-?\d\.\d\d", capsys.readouterr().out)
    assert f"DRoL {drol}, pooling {pooled}" in (ROOT / "README.md").read_text(encoding="utf-8")
    assert float(pooled) < 0 < 0.8 * float(best) < float(drol)
