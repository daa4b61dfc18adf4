"""A MkDocs hook that typesets `$...$` and `$$...$$` as MathML, which needs no script to show."""

import html
import logging
import re

from latex2mathml.converter import convert

logger = logging.getLogger("mkdocs.hooks.formulas")

#: How the Markdown extension arithmatex marks a formula: in a span, or displayed in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, *, page, **_):
    """Replace each formula of a page. One that cannot be typeset fails a strict build."""

    def typeset(match):
        tag = match[1]
        latex = html.unescape(match[2])
        try:
            mathml = convert(latex, display="block" if tag == "div" else "inline")
        except Exception as error:  # The converter's errors have no common base.
            logger.warning("%s: cannot typeset %s (%r)", page.file.src_uri, latex, error)
            return match[0]
        for command in re.findall(r">(\\[A-Za-z]+)<", mathml):  # It passes these on as text.
            logger.warning("%s: %s is unknown, in %s", page.file.src_uri, command, latex)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
