"""Finding the header, the wanted columns and the rows of data in a file or a DataFrame."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oche.models.errors import OcheError, warn
from oche.models.limits import MAX_TABLE_BYTES
from oche.models.records import cells
from oche.models.records.files import read_text

_HEADER_WITHIN = 200  # lines
_SEPARATORS = ",;\t| "
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip archive", b"\xd0\xcf\x11\xe0": "a workbook", b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file", b"\x89HDF": "an HDF5 file", b"MATLAB ": "a MATLAB file", b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "a ROS bag", b"\x93NUMPY": "a NumPy array",
}  # fmt: skip
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg|median|std|stdev):?", re.IGNORECASE)
_MORE_SUMMARY = re.compile(r"(min|max|sd|se|n|count):?", re.IGNORECASE)  # alone, these may be someone's name
_COMMENT = re.compile(r"(#|%|//|```)(?!\d+$|N/A$|[A-Z/0]+[!?]$)")  # but not #3 or #DIV/0!
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")


class Column(NamedTuple):
    heading: str
    unit: str
    """As the table states it, or empty."""
    cells: list[str]


class Grid(NamedTuple):
    columns: dict[str, Column]
    others: list[str]
    """The headings that were not asked for."""
    rows: list[Any]
    """What the user calls each row: its line in the file, or its label in the DataFrame's index."""
    separator: str = ""


def grid_of_file(path: Path, units: Mapping[str, str]) -> Grid:
    _refuse_packed(path)
    lines = read_text(path, MAX_TABLE_BYTES).replace("\x00", "").split("\n")
    first, separator = _find_header(path, lines, units)
    records = _records(path, lines, first, separator)
    _, header = next(records)
    places = _places(str(path), header, units)
    columns = {name: Column(header[place], unit, []) for name, (place, unit) in places.items()}
    rows: list[int] = []
    summary, commented = 0, []
    for line, row in records:
        wanted, bare = _cells_at(row, places), _cells_at(_uncommented(row, separator), places)
        if not rows and (stated := _stated_units(dict(zip(places, bare)), units)):
            columns = {name: column._replace(unit=stated[name] or column.unit) for name, column in columns.items()}
        elif row == header or _is_remark(row, wanted):
            if sum(cells.number(cell.replace(",", "."), ".") is not None for cell in bare) >= min(2, len(bare)):
                commented.append(line)
        elif _SUMMARY.fullmatch(row[0]) or (summary == line - 1 and _MORE_SUMMARY.fullmatch(row[0])):
            summary = line
            warn(f"{path}, row {line}: {row[0]!r} is taken for a summary of the rows above, and left out")
        elif any(row[len(header) :]):
            hint = "; with decimal commas, separate the columns by semicolons" * (separator == ",")
            raise OcheError(f"{path}, row {line}: has {len(row)} cells, but the header has {len(header)}{hint}")
        else:
            rows.append(line)
            for column, cell in zip(columns.values(), wanted):
                column.cells.append(cell)
    if commented:
        more = f", as are {len(commented) - 1:,} more" * (len(commented) > 1)
        warn(f"{path}, row {commented[0]}: it looks like data but begins as a comment does, and is left out{more}")
    return Grid(columns, _others(header, places), rows, separator)


def _cells_at(row: list[str], places: Mapping[str, tuple[int, str]]) -> list[str]:
    return [row[place] if place < len(row) else "" for place, _ in places.values()]


def _uncommented(row: list[str], separator: str) -> list[str]:
    """Between spaces, the mark of a comment may be a cell of its own."""
    first = [cell.lstrip("#%/ ") for cell in row[:1]]
    return row[1:] if separator == " " and first == [""] else first + row[1:]


def grid_of_frame(frame: Any, units: Mapping[str, str]) -> Grid:
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    keys = list(frame if isinstance(frame, Mapping) else frame.columns)
    header = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]
    if not (places := _places("the table", header, units)):
        raise _no_header("the table", units)
    found = {name: _texts(frame[keys[place]]) for name, (place, _) in places.items()}
    if len({len(texts) for texts in found.values()}) > 1:
        raise OcheError("the table's columns differ in length")
    kept = [i for i, row in enumerate(zip(*found.values())) if not all(map(cells.is_empty, row))]
    columns = {
        name: Column(header[at], "s" if _is_timed(frame[keys[at]]) else unit, [found[name][i] for i in kept])
        for name, (at, unit) in places.items()
    }
    labels = list(frame.index) if hasattr(frame, "index") and frame.index.is_unique else None
    return Grid(columns, _others(header, places), [labels[i] for i in kept] if labels else kept)


def _is_timed(column: Any) -> bool:
    """Whether it holds dates or durations, which are read as seconds whatever unit the heading names."""
    return np.ravel(column).dtype.kind in "mM"


def _texts(column: Any) -> list[str]:
    values = np.ravel(column)
    if _is_timed(values):
        values = (values - values[np.argmin(np.isnat(values))]) / np.timedelta64(1, "s") if len(values) else values
    return [cells.plain(str(value)) for value in values.tolist()]


def _refuse_packed(path: Path) -> None:
    start = b""
    with suppress(OSError, ValueError):  # `read_text` says why
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(8)
    for magic, kind in _PACKED.items():
        if start.startswith(magic):
            raise OcheError(f"{path} is {kind}, not text; save its table as CSV")


def _split(lines: Iterable[str], separator: str) -> Any:
    """The first line is the header."""
    if separator == " ":  # a unit stays with its name, and the mark of a comment before the header is no column
        bare = (line.replace("\t", " ").lstrip(" " if index else "#% ").rstrip() for index, line in enumerate(lines))
        lines = (re.sub(r"\s+(?=[(\[])", "", line) for line in bare)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _records(path: Path, lines: Sequence[str], first: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row from line `first` on, under the number of its first line."""
    reader, line = _split((f"{text}\n" for text in lines[first:]), separator), first + 1
    try:
        for row in reader:
            if reader.line_num + first == len(lines) > line:
                raise csv.Error("a quotation mark is never closed")
            yield line, [cells.plain(cell) for cell in row]
            line = first + reader.line_num + 1
    except csv.Error as error:
        raise OcheError(f"{path}, row {line}: {error}") from None


def _find_header(path: Path, lines: Sequence[str], units: Mapping[str, str]) -> tuple[int, str]:
    """The line and the separator that give the most of the wanted names."""
    most, best, names = 0, (0, ""), _by_key(units)
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in _SEPARATORS if re.search(r"[^\W\d_eE]", line) else "":
            with suppress(csv.Error):
                matches = (_match(heading, names, units) for heading in next(_split([line], separator), []))
                if (count := len({match[0] for match in matches if match})) > most:
                    most, best = count, (index, separator)
    if not most:
        raise _no_header(str(path), units)
    return best


def _no_header(source: str, units: Mapping[str, str]) -> OcheError:
    return OcheError(f"{source} has no header that names any of the columns {', '.join(units)}")


def _by_key(names: Iterable[str]) -> dict[str, str]:
    """Names that differ only in case or punctuation must be written exactly."""
    keys = [cells.name_key(name) for name in names]
    loose = {spelling: name for key, name in zip(keys, names) for spelling in (key, key.replace("_", ""))}
    return {key: name for key, name in loose.items() if keys.count(cells.name_key(name)) == 1}


def _match(heading: str, names: Mapping[str, str], units: Mapping[str, str]) -> tuple[str, str] | None:
    """The name that a heading stands for, and its unit, as in `Time (ms)` or `time_ms`."""
    key = cells.name_key(heading)
    if name := heading if heading in units else names.get(key):
        return name, ""
    if (found := _BRACKETED.fullmatch(cells.plain(heading))) and (name := names.get(cells.name_key(found[1]))):
        return name, found[2]
    for known, name in names.items():
        if key.startswith(f"{known}_") and cells.unit_size(unit := key[len(known) + 1 :], units[name]):
            return name, unit
    return None


def _places(source: str, header: Sequence[str], units: Mapping[str, str]) -> dict[str, tuple[int, str]]:
    places: dict[str, tuple[int, str]] = {}
    names = _by_key(units)
    for place, heading in enumerate(header):
        if match := _match(heading, names, units):
            name, unit = match
            if name in places:
                raise OcheError(
                    f"{source}: both column {places[name][0] + 1}, {header[places[name][0]]!r}, and column "
                    f"{place + 1}, {heading!r}, stand for {name!r}; remove or rename one"
                )
            places[name] = place, unit
    return places


def _others(header: Sequence[str], places: Mapping[str, tuple[int, str]]) -> list[str]:
    taken = {place for place, _ in places.values()}
    return [heading for place, heading in enumerate(header) if heading and place not in taken]


def _is_remark(row: list[str], wanted: list[str]) -> bool:
    """An empty row, a rule, a comment or a line of prose."""
    if not any(cell.strip("-=+: ") for cell in wanted) or _COMMENT.match(row[0]):
        return True
    return not any(row[1:]) and " " in row[0]


def _stated_units(row: Mapping[str, str], units: Mapping[str, str]) -> dict[str, str]:
    """The units in a row that holds nothing else, as some programs write below the header."""
    stated = {name: cell.strip("()[]-") if units[name] else "" for name, cell in row.items()}
    known = any(cells.unit_size(cell, units[name]) for name, cell in stated.items())
    return stated if known and not any(re.match(r"[+.,]?\d", cell) for cell in stated.values()) else {}
