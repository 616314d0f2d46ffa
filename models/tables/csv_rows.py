"""Sorting the rows of a text file into data, units, repeated headers and remarks."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from oche.models.errors import OcheError, warn
from oche.models.tables import cells, csv_text
from oche.models.tables.grid import TRIAL_NAME, Column, Grid, Label, label_of
from oche.models.tables.headings import Places, Rename, Units, find_columns, other_headings

_COMMENT = re.compile(r"(#|%|//|```)(?!\d+$|N/A$|[A-Z/0]+[!?]$)")  # but not #3 or #DIV/0!
_ANY_SEPARATOR = re.compile(f"[{csv_text.SEPARATORS}]")
_NUMBER_START = re.compile(r"[+.,]?\d")
_FEWEST_IN_DATA = 2  # numbers among the wanted cells, for a row to look like data
_FEWEST_IN_ONE_CELL = 3  # numbers, for the text of one cell to be taken for a row of data
_MOST_LABEL_COLUMNS = 2  # wanted columns that may lack a number in such a row


def grid_of_file(path: Path, units: Units, rename: Rename) -> Grid:
    """Read the wanted columns of a CSV file, or of a like file with another separator."""
    lines = csv_text.read_lines(path)
    start, separator = csv_text.find_header(path, lines, units, rename)
    lines[start] = csv_text.bare_header(lines[start], separator)
    first_line = csv_text.split_line(lines[start], separator)
    places = find_columns(str(path), first_line, units, rename)
    positions = [place.position for place in places.values()]
    is_narrow = sum(bool(units[name]) for name in places) <= _FEWEST_IN_DATA

    def hides_data(pieces: list[list[str]]) -> bool:
        """Whether the lines of one quoted row are rows of their own.

        Two numbers alone are weak evidence, since the rest of a broken row may hold as many.
        """
        is_data = [_looks_like_data(_cells_at(piece, positions)) for piece in pieces]
        is_broken_row = not is_data[0] and max(map(len, pieces)) < len(first_line)
        return any(is_data[1:]) and not (is_narrow and is_broken_row)

    rows = csv_text.numbered_rows(path, lines, start, separator, positions, hides_data)
    _, header = next(rows)
    # A heading may go on over several lines.
    places |= find_columns(str(path), header, units, rename)
    sorter = _RowSorter(path, separator, header, places, units)
    for line, row in rows:
        sorter.add(line, row)
    if sorter.commented_data:
        warn(_commented_data_warning(path, sorter.commented_data))
    return sorter.grid()


def header_of_file(path: Path, units: Units) -> list[str]:
    """The headings, both of the header's first line and of any lines over which it goes on."""
    lines = csv_text.read_lines(path)
    start, separator = csv_text.find_header(path, lines, units)
    lines[start] = csv_text.bare_header(lines[start], separator)
    first_line = cells.plain_row(csv_text.split_line(lines[start], separator))
    _, header = next(csv_text.numbered_rows(path, lines, start, separator, (), lambda _: False))
    return list(dict.fromkeys(first_line + header))


class _RowSorter:
    """It takes the rows below a header one by one, and collects those that hold data."""

    def __init__(
        self, path: Path, separator: str, header: list[str], places: Places, units: Units
    ) -> None:
        self.path = path
        self.separator = separator
        self.header = header
        self.places = places
        self.positions = [place.position for place in places.values()]
        self.units = units
        self.stated_units = {name: place.unit for name, place in places.items()}
        self.header_rows = [header]  # with the rows of units below it; all may be repeated later
        self.data_lines: list[int] = []  # line numbers
        self.data_cells: list[str] = []  # the wanted cells, row after row
        self.labels: list[Label] = []
        self.commented_data: list[int] = []  # line numbers
        self.blank_trials: list[int] = []  # line numbers
        self.empty_rows: list[int] = []  # line numbers

    def add(self, line: int, row: list[str]) -> None:
        if not self.data_lines and self._take_units(row):
            return
        if row in self.header_rows:
            return
        if _is_data_in_one_cell(row, len(self.places)):
            raise self._error(line, "its numbers are in one cell; separate them as the header does")
        wanted = _cells_at(row, self.positions)
        if _is_remark(row, wanted):
            self._note_remark(line, row)
            return
        self._check_length(line, row)
        self.data_lines.append(line)
        self.data_cells += wanted
        self.labels.append(label_of(row))

    def grid(self) -> Grid:
        columns = {}
        for index, (name, place) in enumerate(self.places.items()):
            texts = self.data_cells[index :: len(self.places)]
            columns[name] = Column(self.header[place.position], self.stated_units[name], texts)
        return Grid(
            columns=columns,
            others=other_headings(self.header, self.places),
            rows=self.data_lines,
            labels=self.labels,
            separator=self.separator,
            blank=tuple(self.blank_trials),
            empty=tuple(self.empty_rows),
        )

    def _take_units(self, row: list[str]) -> bool:
        """Record the row if it holds only units, as some programs write below the header."""
        stated = {
            name: cell.strip("()[]-")
            for name, cell in zip(self.places, self._uncommented_cells(row))
            if self.units[name]
        }
        has_unit = any(cells.unit_size(unit, self.units[name]) for name, unit in stated.items())
        has_number = any(map(_NUMBER_START.match, stated.values()))
        if has_number or not has_unit:
            return False
        self.stated_units |= {name: unit for name, unit in stated.items() if unit}
        self.header_rows.append(row)
        return True

    def _note_remark(self, line: int, row: list[str]) -> None:
        """Remember a row that is left out, if the user may have meant it as a throw."""
        if _looks_like_data(self._uncommented_cells(row)):
            self.commented_data.append(line)
        elif len(row) > 1 and TRIAL_NAME.fullmatch(row[0]):
            self.blank_trials.append(line)
        elif row and all(map(cells.is_empty, _cells_at(row, self.positions))):
            is_comment = _COMMENT.match(row[0]) or (len(row) == 1 and " " in row[0])
            self.empty_rows += [] if is_comment else [line]

    def _uncommented_cells(self, row: list[str]) -> list[str]:
        """The wanted cells that the row would have without a comment mark at its start."""
        if row:
            first = row[0].lstrip("#%/ ")
            mark_was_a_cell = self.separator == " " and not first
            row = row[1:] if mark_was_a_cell else [first, *row[1:]]
        return _cells_at(row, self.positions)

    def _check_length(self, line: int, row: list[str]) -> None:
        if not any(row[len(self.header) :]):
            return
        problem = f"has {len(row)} cells, but the header has {len(self.header)}"
        if self.separator == ",":
            problem += "; with decimal commas, separate the columns by semicolons"
        raise self._error(line, problem)

    def _error(self, line: int, problem: str) -> OcheError:
        return OcheError(f"{self.path}, row {line}: {problem}")


def _cells_at(row: list[str], positions: list[int]) -> list[str]:
    """The row's cells at these positions. They are empty beyond the end of a short row."""
    length = len(row)
    return [row[position] if position < length else "" for position in positions]


def _count_numbers(texts: Iterable[str]) -> int:
    numbers = (cells.number(text.replace(",", "."), ".") for text in texts)
    return sum(number is not None for number in numbers)


def _looks_like_data(wanted: Sequence[str]) -> bool:
    return _count_numbers(wanted) >= min(_FEWEST_IN_DATA, len(wanted))


def _is_data_in_one_cell(row: Sequence[str], column_count: int) -> bool:
    """Whether it is a row of data in quotation marks, or with a separator unlike the header's."""
    if not row or any(row[1:]) or _COMMENT.match(row[0]):
        return False
    parts = [part for part in _ANY_SEPARATOR.split(row[0]) if part]
    if _count_numbers(parts) == len(parts) == column_count == _FEWEST_IN_DATA:
        return True
    fewest = max(_FEWEST_IN_ONE_CELL, column_count - _MOST_LABEL_COLUMNS, len(parts) / 2)
    return _count_numbers(parts) >= fewest


def _is_remark(row: list[str], wanted: list[str]) -> bool:
    """Whether it is an empty row, a horizontal rule, a comment or a line of prose."""
    if not any(cell.strip("-=+: ") for cell in wanted):
        return True
    is_prose = " " in row[0] and not any(row[1:])
    return is_prose or bool(_COMMENT.match(row[0]))


def _commented_data_warning(path: Path, lines: list[int]) -> str:
    message = (
        f"{path}, row {lines[0]}: it looks like data but begins as a comment does, and is left out"
    )
    if len(lines) > 1:
        message += f", as are {len(lines) - 1:,} more"
    return message
