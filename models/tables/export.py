"""Writing tables that hold users' text, for a spreadsheet or for pandas."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from oche.models.errors import OcheError
from oche.models.records.files import write_table
from oche.models.tables import cells

# A cell may also begin after a semicolon or a tab, since some spreadsheets split there.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")
_PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*", re.ASCII)  # far quicker to recognise than any number


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write a table so that a spreadsheet shows users' text in it as it was typed."""
    write_table(path, [_escaped_row(row) for row in rows], marked=True)


def _escaped_row(row: Mapping[str, object]) -> dict[str, object]:
    return {_escaped(heading): _escaped(value) for heading, value in row.items()}


def _escaped(value: Any) -> Any:
    """Put an apostrophe before whatever a spreadsheet would take for a formula."""
    if not isinstance(value, str | os.PathLike):
        return value
    text = str(value)
    if _PLAIN_NUMBER.fullmatch(text) or cells.number(text, ".") is not None:
        return value
    return _FORMULA_START.sub(r"\1'", text)


def data_frame(columns: Any) -> Any:
    """Make a pandas DataFrame of these columns or rows."""
    try:
        import pandas
    except ImportError:
        raise OcheError(
            "a DataFrame needs pandas, which is an extra: pip install 'oche[pandas]'"
        ) from None
    return pandas.DataFrame(columns)
