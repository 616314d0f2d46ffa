"""Pieces of Markdown for the reports."""

import re
from collections.abc import Sequence

_MARKUP = re.compile(
    r"""
      [\\`*<>|$~&\#]             # code, emphasis, HTML, table cells, mathematics, headings
    | (?<=\])\(                  # the target of a link
    | (?<![^\W_])_ | _(?![^\W_]) # an underscore, unless it is inside a word
    | :(?=//) | (?<=www)\. | @   # addresses, which would become links
    """,
    re.VERBOSE,
)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    rule = ["---"] * len(header)
    return "\n".join(_table_line(cells) for cells in [header, rule, *rows])


def _table_line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def paragraphs(*texts: str) -> str:
    """Join the texts that are not empty, with a blank line between them."""
    return "\n\n".join(text for text in texts if text)


def data_links(*tables: str) -> str:
    """Return a sentence that links to the CSV files of a report's tables."""
    links = ", ".join(f"[{name}.csv]({name}.csv)" for name in tables)
    return f"Data: {links}."


def literal(text: object) -> str:
    """Escape a user's text, so that Markdown shows it as it is, on one line."""
    one_line = " ".join(str(text).split())
    return _MARKUP.sub(lambda mark: f"\\{mark[0]}", one_line)


def warning_paragraphs(warnings: Sequence[str]) -> list[str]:
    return [f"**Warning:** {literal(warning)}." for warning in warnings]
