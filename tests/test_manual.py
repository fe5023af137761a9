import pytest

from tests.manual import PAGES, can_run, with_real_output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    if not can_run(page):
        pytest.skip("set DROL_BEIJING to the path of the Beijing data")
    assert with_real_output(page, tmp_path) == page.read_text(encoding="utf-8")
