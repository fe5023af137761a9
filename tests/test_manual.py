import pytest

from tests.manual import NEEDS, PAGES, can_run, with_real_output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    if not can_run(page):
        pytest.skip(f"set {NEEDS[page.stem]} to the path of this page's data")
    assert with_real_output(page, tmp_path) == page.read_text(encoding="utf-8")
