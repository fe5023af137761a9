"""Check the built manual: python -m website.check, from the folder of mkdocs.yml."""

import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import yaml
from bs4 import BeautifulSoup

_IN_STYLES = re.compile(r"""(?:url\(\s*["']?|@import\s+["'])((?:https?:)?//[^"')\s]+)""")
_FETCHING = ("src", "href", "srcset", "data", "poster")


def faults(root: Path) -> list[str]:
    site = root / "site"
    found = list(_pages_outside_the_navigation(root))
    for page in sorted(site.rglob("*.html")):
        found += [f"{page.relative_to(root)}: {fault}" for fault in _of_page(page, site)]
    for path in sorted([*site.rglob("*.css"), *site.rglob("*.html")]):
        addresses = _IN_STYLES.findall(path.read_text(encoding="utf-8"))
        found += [f"{path.relative_to(root)}: asks another host for {url}" for url in addresses]
    return found


def _pages_outside_the_navigation(root: Path) -> Iterator[str]:
    navigation = yaml.safe_load((root / "mkdocs.yml").read_text(encoding="utf-8"))["nav"]
    listed = set(_leaves(navigation))
    for page in sorted((root / "docs").rglob("*.md")):
        if page.relative_to(root / "docs").as_posix() not in listed:
            yield f"{page.relative_to(root)}: is not in the navigation"


def _leaves(entry: Any) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
        return
    for part in entry.values() if isinstance(entry, dict) else entry:
        yield from _leaves(part)


def _of_page(page: Path, site: Path) -> Iterator[str]:
    for formula in _parsed(page).select("span.math"):
        if str(formula.previous_sibling).endswith("$"):
            yield "has a $$ formula that is not a paragraph of its own"
    for tag in _parsed(page).find_all(True):
        for address in (str(tag[name]) for name in _FETCHING if tag.has_attr(name)):
            parts = urlsplit(address)
            if parts.netloc and tag.name != "a":  # a link is followed only if the reader asks
                yield f"asks another host for {address}"
            elif not (parts.netloc or parts.scheme or _exists(address, page, site)):
                yield f"has a broken link to {address}"


def _exists(address: str, page: Path, site: Path) -> bool:
    parts = urlsplit(address)
    path, target = unquote(parts.path), page
    if path:
        target = site / path[1:] if path.startswith("/") else page.parent / path
    if target.is_dir():
        target /= "index.html"
    if not target.is_file():
        return False
    return not parts.fragment or unquote(parts.fragment) in _anchors(target.resolve())


@cache
def _anchors(page: Path) -> set[str]:
    return {str(tag["id"]) for tag in _parsed(page).find_all(id=True)}


def _parsed(page: Path) -> BeautifulSoup:
    return BeautifulSoup(page.read_text(encoding="utf-8"), "html.parser")


if __name__ == "__main__":
    if not Path("site/index.html").is_file():
        sys.exit("There is no built manual in site/. Run `make docs`.")
    if found := faults(Path()):
        sys.exit("\n".join(found))
