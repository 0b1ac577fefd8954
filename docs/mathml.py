"""An MkDocs hook that typesets the formulas as MathML, so the site needs no script for them."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(
    r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL
)


def typeset(match):
    display = "block" if match[1] == "div" else "inline"
    return convert(html.unescape(match[2]), display=display)


def on_page_content(content, **_):
    return FORMULA.sub(typeset, content)
