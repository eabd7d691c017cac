"""A hook for MkDocs that turns the manual's LaTeX into MathML, which needs no script or network."""

import html
import re

from math_core import LatexToMathML

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    """Replace each formula that Arithmatex has found. A wrong one fails the build."""
    convert = LatexToMathML().convert_with_local_state
    return FORMULA.sub(
        lambda found: convert(html.unescape(found[2]), displaystyle=found[1] == "div"), content
    )
