"""A Markdown extension that turns TeX into MathML at build time. Browsers need no script for it."""

from typing import Any
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.treeprocessors import Treeprocessor

_AFTER_INLINE_PATTERNS = 15


class _Converter(Treeprocessor):
    """`pymdownx.arithmatex` has found the TeX, and wrapped it in \\( \\) or \\[ \\]."""

    def run(self, root: Element) -> None:
        for element in root.iterfind(".//*[@class='arithmatex']"):
            tex = (element.text or "").strip()[2:-2]
            tex = tex.replace(r"\arg\m", r"\operatorname{arg}\m")  # latex2mathml lacks \arg
            tex = tex.replace(r"\log ", r"\,\log\, ")  # and sets no space around \log
            mathml = convert(tex, display="block" if element.tag == "div" else "inline")
            if "\\" in mathml:
                raise ValueError(f"A command in this formula has no MathML: {tex}")
            # Its bar is too short and too high to be seen at the size of the text.
            mathml = mathml.replace("&#x000AF;", "&#x02212;")
            mathml = mathml.replace("<mover>", '<mover accent="true">')
            # Browsers would space the bars of an absolute value like operators.
            mathml = mathml.replace(">&#x0007C;</mo>", ' lspace="0" rspace="0">&#x0007C;</mo>')
            element.text = self.md.htmlStash.store(mathml)
            element.set("class", "math")


class _MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.treeprocessors.register(_Converter(md), "mathml", _AFTER_INLINE_PATTERNS)


def makeExtension(**options: Any) -> Extension:
    return _MathML(**options)
