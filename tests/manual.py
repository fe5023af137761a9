"""Run the Python blocks of a page. As a script, rewrite what the named pages, or all, show."""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
# Pages whose data are not in the repository, and the variable that says where they are.
NEEDS = {"beijing": "DROL_BEIJING", "wheat": "DROL_SOURCES", "stroke": "DROL_SOURCES"}


def can_run(page):
    return page.stem not in NEEDS or NEEDS[page.stem] in os.environ


def with_real_output(page, folder):
    """The page's text, with each block followed by what it prints. Blocks run in `folder`."""
    scope = {}
    if page.stem == "beijing":
        Path(folder, "beijing.zip").symlink_to(Path(os.environ["DROL_BEIJING"]).resolve())
    if NEEDS.get(page.stem) == "DROL_SOURCES":
        data = Path(os.environ["DROL_SOURCES"], f"{page.stem}.csv.gz")
        Path(folder, data.name).symlink_to(data.resolve())

    def run(match):
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], scope)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{output}```\n" if output else "")

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    chosen = [page for page in PAGES if page.stem in sys.argv[1:]] or PAGES
    for page in filter(can_run, chosen):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(with_real_output(page, folder), encoding="utf-8")
            for figure in Path(folder).glob("*.png"):
                (ROOT / "docs" / "figures" / figure.name).write_bytes(figure.read_bytes())
