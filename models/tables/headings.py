"""Matching a table's headings, however they are spelt, to the columns that were asked for."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from oche.models.errors import OcheError
from oche.models.tables import cells

Units = Mapping[str, str]
"""The name of each wanted column, with its unit: a key of `cells.UNITS`, or "" for labels."""

Rename = Callable[[Sequence[str]], Sequence[str]]
"""It turns a header that another program wrote into one with the wanted names."""

_Spellings = dict[str, str]
"""Headings as `cells.name_key` writes them, each with the wanted name that it stands for."""

_NAMES_SHOWN = 24  # at most, in a message
_BRACKETED_UNIT = re.compile(r"(?P<name>.*?)\s*[(\[](?P<unit>[^()\[\]]*)[)\]]")

# Other programs' headings. One of them counts only if no heading has the wanted name itself.
_TIME_ALIASES = ("t", "timestamp", "time_stamp", "stamp")
_POSITION_ALIASES = ("pos_{}", "position_{}", "{}_pos", "{}_position", "t{}")
_VELOCITY_ALIASES = (
    "v_{}", "{}_prime", "t{}_prime", "{}_dot", "{}dot",
    "vel_{}", "velocity_{}", "{}_vel", "{}_velocity", "d{}_dt",
)  # fmt: skip
_ALIASES: _Spellings = (
    dict.fromkeys(_TIME_ALIASES, "time")
    | {alias.format(axis): axis for axis in "xyz" for alias in _POSITION_ALIASES}
    | {alias.format(axis): f"v{axis}" for axis in "xyz" for alias in _VELOCITY_ALIASES}
)


class Place(NamedTuple):
    """Where a wanted column stands in the header, and the unit in its heading, if any."""

    position: int
    unit: str


Places = dict[str, Place]


class _Match(NamedTuple):
    name: str
    unit: str


def find_columns(source: str, header: Sequence[str], units: Units, rename: Rename = list) -> Places:
    """Find the wanted columns that this header has. `source` names the table in messages."""
    places: Places = {}
    renamed = rename(header)
    for position, match in _matches(renamed, _own_spellings(units), units).items():
        if match.name in places:
            earlier = places[match.name].position
            raise _ambiguous(source, header, match.name, earlier, position)
        places[match.name] = Place(position, match.unit)

    missing = units.keys() - places.keys()
    by_alias = _matches(renamed, _aliases(missing), units)
    counts = Counter(match.name for match in by_alias.values())
    for position, match in by_alias.items():
        if counts[match.name] == 1:
            places.setdefault(match.name, Place(position, match.unit))
    return places


def all_spellings(units: Units) -> _Spellings:
    """Every heading that may stand for a wanted column."""
    return _aliases(units) | _own_spellings(units)


def count_wanted(header: Sequence[str], spellings: _Spellings, units: Units) -> int:
    """The number of different wanted columns that these headings name."""
    matches = _matches(header, spellings, units)
    return len({match.name for match in matches.values()})


def names_in(header: Sequence[str], units: Units) -> set[str]:
    """The wanted columns that these headings name, even if they name one twice."""
    matches = _matches(header, all_spellings(units), units)
    return {match.name for match in matches.values()}


def other_headings(header: Sequence[str], places: Places) -> list[str]:
    """The headings of the columns that were not asked for."""
    taken = {place.position for place in places.values()}
    return [heading for position, heading in enumerate(header) if heading and position not in taken]


def no_header(source: str, units: Units) -> OcheError:
    names = ", ".join(list(units)[:_NAMES_SHOWN]) + ("…" if len(units) > _NAMES_SHOWN else "")
    return OcheError(f"{source} has no header that names any of the columns {names}")


def _own_spellings(names: Collection[str]) -> _Spellings:
    """Spell each name with and without underscores.

    Names that differ only in case or punctuation are left out, and so must be written exactly.
    """
    keys = {name: cells.name_key(name) for name in names}
    counts = Counter(keys.values())
    spellings = {}
    for name, key in keys.items():
        spellings[key] = name
        spellings[key.replace("_", "")] = name
    return {spelling: name for spelling, name in spellings.items() if counts[keys[name]] == 1}


def _aliases(names: Collection[str]) -> _Spellings:
    return {alias: name for alias, name in _ALIASES.items() if name in names}


def _matches(header: Sequence[str], spellings: _Spellings, units: Units) -> dict[int, _Match]:
    """The headings that stand for a wanted column, by their position."""
    matches = {}
    for position, heading in enumerate(header):
        if match := _match(heading, spellings, units):
            matches[position] = match
    return matches


def _match(heading: str, spellings: _Spellings, units: Units) -> _Match | None:
    """The name that a heading stands for, and its unit, as in `Time (ms)` or `time_ms`."""
    key = cells.name_key(heading)
    name = heading if heading in units else spellings.get(key)
    if name:
        return _Match(name, "")

    if bracketed := _BRACKETED_UNIT.fullmatch(cells.plain(heading)):
        name = spellings.get(cells.name_key(bracketed["name"]))
        if name:
            return _Match(name, bracketed["unit"])

    for underscore in re.finditer("_", key):
        name = spellings.get(key[: underscore.start()])
        unit = key[underscore.end() :]
        if name and cells.unit_size(unit, units[name]):
            return _Match(name, unit)
    return None


def _ambiguous(source: str, header: Sequence[str], name: str, first: int, second: int) -> OcheError:
    advice = "remove or rename one"
    if name == "x":
        advice += ", or export the dart's marker alone"
    return OcheError(
        f"{source}: both column {first + 1}, {header[first]!r}, and column {second + 1}, "
        f"{header[second]!r}, stand for {name!r}; {advice}"
    )
