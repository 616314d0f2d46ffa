"""Reading a long file of plain numbers piece by piece, which takes little time and memory.

A recorder writes such a file. Anything that a person or a spreadsheet may add, such as quotation
marks, remarks or decimal commas, is left to `csv_rows`.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.sizes import MAX_LOG_ROWS, MAX_TABLE_BYTES, MEGABYTE
from oche.models.tables import cells, csv_text
from oche.models.tables.grid import Column, Grid, Label, NumberCells
from oche.models.tables.headings import Places, Rename, Units, find_columns, other_headings

_LEAST_BYTES = MEGABYTE // 16  # a smaller file is read quickly enough cell by cell
_PIECE = MEGABYTE  # characters that are converted at once
_LONGEST_TITLE = 200  # lines above the header
_SEPARATORS = ",\t "  # those that go with a decimal point
_NUMBER_START = re.compile(r"[\d+.-]")
_NO_LABEL: Label = ("",)
_SHORTEN = "cut it to the seconds around the throws, or split it into several files"


class _NotPlain(Exception):
    """Its text says where."""


def plain_grid(path: Path, units: Units, rename: Rename) -> Grid | None:
    """Read the wanted columns. The result is None if the file is short, or is not plain."""
    if not csv_text.is_text_file(path) or path.stat().st_size < _LEAST_BYTES:
        return None
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return _read(path, file, units, rename)
    except _NotPlain as place:
        if path.stat().st_size <= MAX_TABLE_BYTES:
            return None
        raise OcheError(
            f"{path} is not plain numbers with decimal points {place}, and so is read only up to "
            f"the limit of {MAX_TABLE_BYTES // MEGABYTE} MB; {_SHORTEN}"
        ) from None


def _read(path: Path, file: TextIO, units: Units, rename: Rename) -> Grid:
    pieces = _pieces(file)
    lines = next(pieces)
    if "\x00" in lines[0]:
        raise _NotPlain("in UTF-8")
    start, separator = csv_text.find_header(path, lines[:_LONGEST_TITLE], units, rename)
    if separator not in _SEPARATORS or lines[start].count('"') % 2:
        raise _NotPlain(f"from row {start + 1}")
    header = csv_text.split_line(csv_text.bare_header(lines[start], separator), separator)
    header = cells.plain_row(header)
    places = find_columns(str(path), header, units, rename)

    rows_in_file = len(lines) * path.stat().st_size // sum(len(line) + 1 for line in lines)
    if rows_in_file > MAX_LOG_ROWS and path.stat().st_size > MAX_TABLE_BYTES:
        raise OcheError(f"{path} has more than the limit of {MAX_LOG_ROWS:,} rows; {_SHORTEN}")

    collected = _Collected(header, places, units, separator)
    first_number = start + 2
    for piece in chain([lines[start + 1 :]], pieces):
        try:
            collected.add(piece, first_number)
        except ValueError:
            last_number = first_number + len(piece) - 1
            raise _NotPlain(f"in rows {first_number} to {last_number}") from None
        first_number += len(piece)
    return collected.grid()


def _pieces(file: TextIO) -> Iterator[list[str]]:
    """Yield the file's lines, many at a time."""
    while text := file.read(_PIECE) + file.readline(_PIECE):
        yield text.removesuffix("\n").split("\n")


class _Collected:
    """The wanted columns so far: numbers as an array for each piece, and labels as text."""

    def __init__(self, header: list[str], places: Places, units: Units, separator: str) -> None:
        self.header = header
        self.places = places
        self.separator = separator
        self.width = max(place.position for place in places.values()) + 1
        self.numbers: dict[str, list[Array]] = {name: [] for name in places if units[name]}
        self.texts: dict[str, list[str]] = {name: [] for name in places if not units[name]}
        self.line_numbers: list[int] = []
        self.labels: list[Label] = []

    def add(self, lines: list[str], first_number: int) -> None:
        """Take these lines, or raise ValueError if one of them is not plain."""
        numbers = [number for number, line in enumerate(lines, first_number) if line]
        lines = [line for line in lines if line]
        if not lines:
            return
        text = "\n".join(lines)
        if '"' in text or not text.isascii():
            raise ValueError
        columns = list(islice(zip(*map(self._cells, lines)), self.width))
        for name, pieces in self.numbers.items():
            pieces.append(_numbers(columns[self.places[name].position]))
        for name, texts in self.texts.items():
            column = cells.plain_row(list(columns[self.places[name].position]))
            texts += map(sys.intern, column)
        self.line_numbers += numbers
        self.labels += _labels(columns[0])

    def grid(self) -> Grid:
        columns = {}
        for name, (position, unit) in self.places.items():
            content: Any = self.texts.get(name)
            if content is None:
                content = NumberCells(np.concatenate(self.numbers.pop(name) or [np.empty(0)]))
            columns[name] = Column(self.header[position], unit, content)
        others = other_headings(self.header, self.places)
        return Grid(columns, others, self.line_numbers, self.labels, self.separator)

    def _cells(self, line: str) -> list[str]:
        """The cells up to the last wanted one, which are empty beyond the end of a short row."""
        if line.rstrip(self.separator).count(self.separator) >= len(self.header):
            raise ValueError
        row = line.split(self.separator, self.width)
        if self.separator == " " and not all(row[: self.width]):  # the spaces align the columns
            raise ValueError
        return row if len(row) >= self.width else row + [""] * (self.width - len(row))


def _numbers(column: Sequence[str]) -> Array:
    values = np.array([cell or "nan" for cell in column], dtype=float)
    if np.isinf(values).any() or "_" in "".join(column):  # NumPy would read 1_0 as 10.
        raise ValueError
    return values


def _labels(first_cells: Sequence[str]) -> list[Label]:
    """Label each row by its first cell, if that is a word. A comment raises ValueError."""
    words = {cell for cell in first_cells if cell and not _NUMBER_START.match(cell)}
    if not all(word[0].isalpha() for word in words):
        raise ValueError
    label_of_word: dict[str, Label] = {word: (word,) for word in words}
    return [label_of_word.get(cell, _NO_LABEL) for cell in first_cells]
