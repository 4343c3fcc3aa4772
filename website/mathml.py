"""A Markdown extension that turns formulas into MathML, which browsers render without scripts."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# This is how pymdownx.arithmatex marks the formulas that it finds between dollar signs.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

# Each of these spellings is valid LaTeX that the converter or the browser would draw wrongly.
_REWRITES = {
    r"\{aligned\}": "{align*}",
    r"\\begin\{.matrix\}": r"{\g<0>",  # Without braces, a matrix's exponent is misplaced.
    r"\\end\{.matrix\}": r"\g<0>}",
    r"(\\math(?:cal|bb|bf|frak)) +(\w)": r"\1{\2}",
    r"\\(?:sin|cos|tan|cot|log)(?= *\\(?!left)| +\w)": r"\g<0>\\,",
}


def to_mathml(latex: str, display: str) -> str:
    """Convert a formula, and fail on a command that the converter would print as it stands."""
    for pattern, replacement in _REWRITES.items():
        latex = re.sub(pattern, replacement, latex)
    mathml = convert(latex, display=display)
    if unknown := re.search(r"\\[A-Za-z]+|<mi>&(amp;)?</mi>", mathml):
        raise ValueError(f"latex2mathml does not understand {unknown[0]} in the formula {latex}")
    return mathml


class _Converter(Postprocessor):
    def run(self, text: str) -> str:
        def replace(match: re.Match[str]) -> str:
            tag, latex = match.groups()
            mathml = to_mathml(html.unescape(latex), "block" if tag == "div" else "inline")
            return f'<{tag} class="formula">{mathml}</{tag}>'

        return _FORMULA.sub(replace, text)


class MathML(Extension):
    """The extension, as mkdocs.yml names it."""

    def extendMarkdown(self, md: Markdown) -> None:
        """Convert formulas after every other step."""
        md.postprocessors.register(_Converter(md), "mathml", 0)
