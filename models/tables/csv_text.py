"""Splitting a text file into rows of cells: finding its header, its separator and its quoting."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from oche.models.errors import OcheError
from oche.models.records.files import first_bytes, read_text
from oche.models.sizes import MAX_TABLE_BYTES
from oche.models.tables import cells, headings
from oche.models.tables.headings import Rename, Units

SEPARATORS = ",;\t| "

_HEADER_WITHIN = 200  # lines that are not empty; they bound the cost of the search
_LONGEST_HEADING = 100  # characters, of a table with a single column
_LETTER = re.compile(r"[^\W\d_eE]")  # not e, which numbers hold too
_SPACE_BEFORE_UNIT = re.compile(r"\s+(?=[(\[])")
_UNCLOSED = "a quotation mark is never closed"
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "a ROS bag",
    b"\x93NUMPY": "a NumPy array",
}
"""The bytes with which each kind of file begins."""

_VICON_HEADER = re.compile(r"Frame[,;\t]Sub Frame[,;\t]")
_VICON_TITLE_LINES = 3  # above a section's header: its kind, its rate, and the names of its markers
_VICON_MOTION = ("Trajectories", "Objects")  # the kinds of section that hold positions


def is_text_file(path: Path) -> bool:
    """Whether it is a regular file that can be read, and not of a known binary format."""
    start = first_bytes(path)
    return bool(start) and not start.startswith(tuple(_BINARY_FORMATS))


def read_lines(path: Path) -> list[str]:
    """The file's lines. Those that belong to no table of interest are empty."""
    start = first_bytes(path)
    for signature, kind in _BINARY_FORMATS.items():
        if start.startswith(signature):
            raise OcheError(f"{path} is {kind}, not text; save its table as CSV")
    text = read_text(path, MAX_TABLE_BYTES)
    lines = text.replace("\x00", "").split("\n")
    _blank_other_vicon_sections(lines)
    return lines


def _blank_other_vicon_sections(lines: list[str]) -> None:
    """Keep only the positions in a Vicon export, and not its force plates or model outputs."""
    headers = [index for index, line in enumerate(lines) if _VICON_HEADER.match(line)]
    titles = [index - _VICON_TITLE_LINES for index in headers if index >= _VICON_TITLE_LINES]
    titles = [index for index in titles if lines[index][:1].isalpha()]
    if not any(lines[index].startswith(_VICON_MOTION) for index in titles):
        return
    for start, end in pairwise([*titles, len(lines)]):
        if lines[start].startswith(_VICON_MOTION):
            end = start + _VICON_TITLE_LINES
        lines[start:end] = [""] * (end - start)


def find_header(
    path: Path, lines: Sequence[str], units: Units, rename: Rename = list
) -> tuple[int, str]:
    """The index of the line, and the separator, that give the most of the wanted columns."""
    spellings = headings.all_spellings(units)

    @cache  # Rows of data repeat their words.
    def wanted_among(words: tuple[str, ...]) -> int:
        return headings.count_wanted(rename(words), spellings, units)

    filled = (index for index, line in enumerate(lines) if line)
    most = 0
    best = None
    for index in islice(filled, _HEADER_WITHIN):
        if not _LETTER.search(lines[index]):
            continue
        for separator in SEPARATORS:
            if separator not in lines[index] and len(lines[index]) > _LONGEST_HEADING:
                continue
            with suppress(csv.Error):
                header = split_line(bare_header(lines[index], separator), separator)
                count = wanted_among(tuple(filter(_LETTER.search, header)))
                if count > most:
                    most = count
                    best = index, separator
    if best is None:
        raise headings.no_header(str(path), units)
    return best


def bare_header(line: str, separator: str) -> str:
    """Remove a comment mark before the header, where spaces would make it a column of its own."""
    return line.lstrip("#% \t") if separator == " " else line


def split_line(line: str, separator: str, *, quotes: bool = True) -> list[str]:
    """The cells of one line. Without `quotes`, a quotation mark is an ordinary character."""
    return next(_csv_reader([line], separator, quotes=quotes), [])


def numbered_rows(
    path: Path,
    lines: Sequence[str],
    start: int,
    separator: str,
    wanted_positions: Sequence[int],
    hides_data: Callable[[list[list[str]]], bool],
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row from `lines[start]` on, as the number of its first line and its plain cells.

    A cell in quotation marks may go on over several lines. If `hides_data` finds rows of data in
    those lines, the mark was typed by accident or as a ditto, and is read as an ordinary character.
    """

    def unquoted(line: str) -> list[str]:
        return cells.plain_row(split_line(line, separator, quotes=False))

    reader = _csv_reader(_lines_from(lines, start), separator)
    index = start
    try:
        while index < len(lines):
            row = cells.plain_row(next(reader))
            end = start + reader.line_num
            unclosed = end > len(lines)
            if unclosed and len(row) - 1 in wanted_positions:
                raise csv.Error(_UNCLOSED)
            goes_on = end > index + 1
            if unclosed or (goes_on and hides_data(list(map(unquoted, lines[index:end])))):
                row = unquoted(lines[index])
                start = end = index + 1
                reader = _csv_reader(_lines_from(lines, start), separator)
            yield index + 1, row
            index = end
    except csv.Error as error:
        overlong = "field limit" in str(error) and '"' in lines[index]
        problem = _UNCLOSED if overlong else error
        raise OcheError(f"{path}, row {index + 1}: {problem}") from None


def _lines_from(lines: Sequence[str], start: int) -> Iterator[str]:
    """Yield lines with their ends, and then an extra one, which only an unclosed quote reaches."""
    for index in range(start, len(lines)):
        yield f"{lines[index]}\n"
    yield "\n"


def _csv_reader(lines: Iterable[str], separator: str, *, quotes: bool = True) -> Any:
    if separator == " ":
        lines = map(_space_separated, lines)
    quote = '"' if quotes else None
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, quotechar=quote)


def _space_separated(line: str) -> str:
    """Make tabs spaces, and join a unit in brackets to the name before it."""
    return _SPACE_BEFORE_UNIT.sub("", line.replace("\t", " ").strip())
