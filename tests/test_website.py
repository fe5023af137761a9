"""The checks of the built manual can fail, and its mathematics needs no script."""

import pytest

markdown = pytest.importorskip("markdown", reason="needs the docs extra")
check = pytest.importorskip("website.check", reason="needs the docs extra")

SOUND = '<h1 id="top"></h1><a href="#top"></a><a href="./"></a><a href="https://example.org"></a>'


@pytest.mark.parametrize(
    ("name", "text", "fault"),
    [
        ("site/more.html", '<a href="index.html#top"></a>', None),
        ("docs/more.md", "", "not in the navigation"),
        ("site/more.html", '<a href="gone/"></a>', "broken link"),
        ("site/more.html", '<a href="index.html#gone"></a>', "broken link"),
        ("site/more.html", '<img src="gone.png">', "broken link"),
        ("site/more.html", '<script src="https://example.org/a.js"></script>', "another host"),
        ("site/more.html", '<link href="//example.org/a.css">', "another host"),
        ("site/more.html", '<p>so $<span class="math"></span>$</p>', "formula"),
        ("site/more.css", "a { background: url('https://example.org/a.png') }", "another host"),
    ],
)
def test_each_kind_of_fault_is_found(name, text, fault, tmp_path):
    files = {"mkdocs.yml": "nav: [{Start: [index.md]}]", "docs/index.md": ""}
    for path, content in (files | {"site/index.html": SOUND, name: text}).items():
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(content)
    assert [fault in found for found in check.faults(tmp_path)] == [True] * bool(fault)


def test_tex_becomes_mathml_or_an_error():
    options = {
        "extensions": ["pymdownx.arithmatex", "website.mathml"],
        "extension_configs": {"pymdownx.arithmatex": {"generic": True}},
    }
    html = markdown.markdown("If $a_1 < b$, then\n\n$$\\sqrt{n}$$", **options)
    assert ("<msub>" in html, "<msqrt>" in html, html.count("<math")) == (True, True, 2)
    with pytest.raises(ValueError, match="no MathML"):
        markdown.markdown("$\\nosuchcommand$", **options)
