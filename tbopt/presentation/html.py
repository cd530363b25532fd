"""Blocks as HTML, for the report and for notebooks. `Markup.format` escapes every `str` that it is given."""

from collections.abc import Iterable
from typing import assert_never

from markupsafe import Markup

from tbopt.expressions.typesetting import Sheet
from tbopt.presentation import blocks
from tbopt.presentation.blocks import Block, Glyph, Inline, Line, Named, Numeral, Styled, inlines
from tbopt.text.quoting import printable

_STYLES = {
    "strong": "<strong>{}</strong>",
    "code": "<code>{}</code>",
    "alarm": '<strong class="alarm">{}</strong>',
}
# A table of up to this many rows is kept on one printed page.
_SHORT_TABLE = 16
# A cell of more characters than this is a sentence, and gets room to wrap in.
_LONGEST_PHRASE = 30
# The last two classes keep a notebook from typesetting what lies between two dollar signs.
_NOTEBOOK = """<div class="tbopt tex2jax_ignore mathjax_ignore"><style>
.tbopt .table {{ margin: 1em 0; max-height: 32em; overflow: auto; }}
.tbopt table {{ margin-left: 0 !important; table-layout: auto !important; }}
.tbopt caption {{ caption-side: top; color: inherit; font-weight: bold; text-align: left; }}
.tbopt p {{ white-space: pre-line; }}
.tbopt th, .tbopt td {{ padding: 0.25em 0.6em; text-align: left !important; }}
.tbopt .right, .tbopt .number {{ text-align: right !important; }}
.tbopt .number, .tbopt caption {{ white-space: nowrap !important; }}
.tbopt .quiet {{ opacity: 0.75; }}
.tbopt .alarm {{ color: #d93025; }}
</style>{}</div>"""


def notebook(view: Iterable[Block], warnings: Iterable[str] = (), failure: str = "") -> str:
    """A view for `_repr_html_`, followed by what a command would print to standard error."""
    cautioned = blocks.with_cautions(view, warnings, failure)
    return printable(_NOTEBOOK.format("\n".join(map(render, cautioned))), prose=True)


def render(block: Block) -> Markup:
    match block:
        case blocks.Heading():
            return _element("h3", str(block))
        case blocks.Paragraph(line, quiet):
            return _element("p", line, "quiet" if quiet else "")
        case blocks.Bullets(lines):
            return _element("ul", tuple(_element("li", line) for line in lines))
        case blocks.Identity():
            return _element("div", Markup(Sheet.mathml(*block.typeset())), "mathematics")
        case blocks.Tabular():
            table = block.abridged()
            note = _element("p", blocks.ABRIDGED, "quiet") if len(table.rows) < len(block.rows) else Markup()
            return _table(table) + note
    assert_never(block)


def _inline(part: Inline) -> str:
    match part:
        case Numeral():
            return part.typographic()
        case Named():
            return str(part)
        case Styled(text, "term"):
            return text[:1].upper() + text[1:]
        case Styled(text, style):
            return Markup(_STYLES[style]).format(text)
        case Glyph():
            return Markup(f"<math>{part.mathml}</math>")
    return part


def _element(tag: str, line: Line, look: str = "", scope: str = "") -> Markup:
    attributes = "".join(f' {key}="{value}"' for key, value in (("class", look), ("scope", scope)) if value)
    return Markup(f"<{tag}{attributes}>{{}}</{tag}>").format(Markup().join(map(_inline, inlines(line))))


def _table(table: blocks.Tabular) -> Markup:
    cells, numeric = table.cells, table.numeric
    columns = range(1, len(numeric))
    prose = [i for i in columns if not numeric[i] and any(_is_sentence(row[i]) for row in cells)]
    # Sentences come last, so that a phone shows the figures without scrolling.
    looks = {i: "number" if numeric[i] else "" for i in columns if i not in prose}
    looks |= dict.fromkeys(prose, "prose")
    head = [_element("th", table.headers[i], "right" if i and numeric[i] else "", "col") for i in (0, *looks)]
    body = []
    for row in cells:
        data = [_element("td", row[i], look) for i, look in looks.items()]
        body.append(_element("tr", (_element("th", row[0], scope="row"), *data)))
    return Markup(
        '<div class="table{0}" role="region" aria-label="{1}" tabindex="0"><table>\n'
        "<caption>{1}</caption>\n<thead>{2}</thead>\n<tbody>\n{3}\n</tbody></table></div>"
    ).format(
        " short" if len(body) <= _SHORT_TABLE else "",
        table.caption,
        _element("tr", tuple(head)),
        Markup("\n").join(body),
    )


def _is_sentence(cell: Line) -> bool:
    return isinstance(cell, str) and len(cell) > _LONGEST_PHRASE
