"""The record of a batch of throws or episodes. docs/formats.md gives the meaning of each key."""

import codecs
import re
import warnings
from dataclasses import dataclass, field, fields
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from oche.models.arrays import Array, Integers
from oche.models.errors import OcheError, OcheWarning, check_version, plural, quoted
from oche.models.records.archive import read_arrays, write_arrays
from oche.models.records.files import PathLike, atomic, first_bytes
from oche.models.records.key_checks import check_arrays

if TYPE_CHECKING:
    from oche.models.task import Task

FORMAT_VERSION = 1
SAME_POLICY = 1e-3
"""Policies that are recovered from a table count as one within this share of the policy scale."""

_TEXT_KEYS = ("task", "urdf")
_OTHER_SUFFIXES = (
    ".arrow", ".bag", ".csv", ".db", ".feather", ".gz", ".h5", ".hdf5", ".html", ".json", ".jsonl",
    ".mat", ".mcap", ".md", ".nc", ".npy", ".parquet", ".pickle", ".pkl", ".pt", ".sqlite", ".tar",
    ".toml", ".tsv", ".txt", ".xls", ".xlsx", ".xml", ".yaml", ".yml",
    ".gif", ".jpg", ".mp4", ".pdf", ".png",
)  # fmt: skip
_LARGEST_EXACT_INTEGER = 2**53  # in a float
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # but not a tab or a line end


class MissingKeys(OcheError):
    """A history lacks keys that a method needs."""


def _key(shape: str = "") -> Any:
    """Declare a key that a log may lack, and its shape.

    The sizes are N throws, T steps, J joints, P parameters, M noise matrices, C values of the
    context and D axes of the miss. `key_checks` says which axes a log may omit.
    """
    return field(default=None, metadata={"shape": tuple(shape.split())})


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class History:
    """The logged throws, or episodes, of one policy.

    A key that the log lacks is `None`. Entries after an episode's last step do not count.
    """

    format_version: int = FORMAT_VERSION
    dt: float = _key()
    policy: Array = _key("P")
    steps: Integers = _key("N")
    release_time: Array = _key("N")
    q: Array = _key("N T+1 J")
    qd: Array = _key("N T+1 J")
    u: Array = _key("N T J")
    noise: Array = _key("N T J")
    torque: Array = _key("N T J")
    release_position: Array = _key("N 3")
    release_velocity: Array = _key("N 3")
    miss: Array = _key("N D")
    response: Array = _key("N")
    du_dpi: Array = _key("N T J P")
    dresponse_du: Array = _key("N T J")
    context: Array = _key("N C")
    gain: Array = _key("J 2J")
    dmiss_dx: Array = _key("N D 2J")
    noise_c: Array = _key("M J J")
    noise_sigma0: Array = _key("J J")
    noise_sensor: Array = _key("J J")
    release_mean: float = _key()
    release_sigma: float = _key()
    policy_scale: Array = _key("P")
    miss_scale: float = _key()
    response_scale: float = _key()
    sample_time: Array = _key("N S")
    sample_q: Array = _key("N S J")
    release_mark: Array = _key("N")
    planned_mark: Array = _key("N")
    clock_from_angles: int = _key()
    task: str = _key()
    urdf: str = _key()
    seed: int = _key()

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if _needs_conversion(key, value):
                object.__setattr__(self, key, _converted(key, value))
        if np.shape(self.noise_c) == (0,):  # An empty list stands for no multiplicative noise.
            no_matrices = np.zeros((0, *np.shape(self.noise_sigma0)))
            object.__setattr__(self, "noise_c", no_matrices)

    def require(self, *keys: str, optional: tuple[str, ...] = (), finite: bool = True) -> None:
        """Refuse the log unless these keys are present, finite and of shapes that agree.

        The `optional` keys are checked too, if they are present.
        """
        missing = [key for key in dict.fromkeys(keys) if getattr(self, key) is None]
        if missing:
            noun = plural("key", len(missing))
            raise MissingKeys(f"the history lacks the {noun} {quoted(missing)}")

        arrays = {}
        for key in (*keys, *optional):
            value = getattr(self, key)
            if value is None:
                continue
            if key not in _TEXT_KEYS:
                arrays[key] = np.asarray(value)
            elif not isinstance(value, str):
                raise OcheError(f"{key!r} in the history must be text")
        check_arrays(arrays, _SHAPES, finite, holds_throws(self))

    def __repr__(self) -> str:
        from oche.models.records.summary import described

        return described(self)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row a throw: its release, miss and response, where logged."""
        from oche.models.records.summary import by_throw
        from oche.models.tables.export import data_frame

        return data_frame(by_throw(self))

    def save(self, path: PathLike) -> None:
        """Write an .npz to exactly this path, whole or not at all."""
        suffix = Path(path).suffix.lower()
        if suffix in _OTHER_SUFFIXES:
            message = (
                f"{path} will hold a NumPy .npz archive, not {suffix} data; end its name with .npz"
            )
            warnings.warn(message, OcheWarning, stacklevel=2)
        present = {key: value for key, value in vars(self).items() if value is not None}
        with atomic(Path(path)) as scratch:
            write_arrays(scratch, present)

    @staticmethod
    def from_table(table: Any, task: "Task") -> "History":
        """Read the throws of one policy from a CSV file or a DataFrame with a row a sample.

        docs/logs.md lists its columns.
        """
        # The controller's terms need the simulation, which is a layer above this one. So it is
        # loaded only when this is called.
        return import_module("oche.lab.logs").history_from_table(table, task)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read an .npz. Each key is checked when something asks for it."""
        _refuse_other_format(Path(path))
        arrays: dict[str, Any] = read_arrays(Path(path), _SHAPES)
        if not arrays:
            raise OcheError(f"{path} holds none of the keys of a history")
        history = cls(**arrays)
        check_version(str(path), history.format_version, FORMAT_VERSION)
        return history


_SHAPES: dict[str, tuple[str, ...]] = {
    key.name: key.metadata.get("shape", ()) for key in fields(History)
}


def varies_by_episode(history: History) -> bool:
    """Whether each episode has a `du_dpi` of its own, as under a policy that reads the state."""
    return np.ndim(history.du_dpi) == len(_SHAPES["du_dpi"])


def has_episode_keys(history: History) -> bool:
    """Whether it has a context, a `response_scale` or a `du_dpi` for each episode."""
    has_one = history.context is not None or history.response_scale is not None
    return has_one or varies_by_episode(history)


def holds_throws(history: History) -> bool:
    """Whether it logs throws at a target, and not the episodes of some other problem."""
    throw_keys = (history.miss, history.release_time, history.task, history.gain)
    return any(value is not None for value in throw_keys) and not has_episode_keys(history)


def response_unit(history: History) -> float:
    """The unit of the response in which step sizes and k² are stated."""
    history.require(optional=("response_scale", "miss_scale"))
    if history.response_scale is not None:
        return history.response_scale
    if history.miss_scale is not None:
        return history.miss_scale**2
    if not has_episode_keys(history) or history.response is None:
        return 1.0
    history.require("response")
    return response_spread(history.response)


def response_spread(response: Array) -> float:
    """A unit for responses of unknown scale: their standard deviation, or else their size, or 1."""
    size = float(abs(response).max())
    if size == 0:
        return 1.0
    return size * float(np.std(response / size)) or size  # the division avoids an overflow


def by_axis(miss: Array) -> Array:
    """Give a history's `miss` the shape (N, D), also where D is 1."""
    return miss.reshape(len(miss), -1)


def squeeze_axis(values: Array) -> Array:
    """Give values (N, D, ...) the shape that a history holds: without the axis D where it is 1."""
    return values[:, 0] if values.shape[1] == 1 else values


def _refuse_other_format(path: Path) -> None:
    """Name the formats that are most often given in place of an .npz."""
    start = first_bytes(path)
    if not start:
        return
    is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    advice = "Save the log's arrays with numpy.savez"
    if start.startswith(b"\x93NUMPY"):
        kind = "a single .npy array"
    elif is_utf16 or not _CONTROL_CHARACTER.search(start):
        kind = "text, such as CSV or JSON"
        advice += ", or read a table with History.from_table"
    else:
        return
    raise OcheError(f"{path} is not a readable .npz file: it holds {kind}. {advice}")


def _needs_conversion(key: str, value: object) -> bool:
    if value is None or isinstance(value, (str, float, int)):
        return False
    is_float_array = type(value) is np.ndarray and value.dtype == float
    wants_float_array = bool(_SHAPES[key]) and key != "steps"
    return not (is_float_array and wants_float_array)


def _converted(key: str, value: object) -> Any:
    """Convert a user's value to the type that the key has in our own logs, where that is possible.

    Any other value is kept, for `History.require` to refuse if the key is ever needed.
    """
    try:
        array = np.asarray(value)
    except ValueError:
        raise OcheError(f"{key!r} in the history must be a rectangular array") from None
    if not _SHAPES[key] and array.size == 1:
        item = array.item()
        return item.decode(errors="replace") if isinstance(item, bytes) else item
    numeric_kinds = "iufb" if key == "response" else "iuf"  # A response may be hit or miss.
    if array.dtype.kind not in numeric_kinds:
        return array
    if key == "steps" and _holds_whole_numbers(array):
        return array.astype(np.int64, copy=False)
    return array.astype(float, copy=False)


def _holds_whole_numbers(array: Array) -> bool:
    if array.dtype.kind != "f":
        return True
    is_exact = abs(array) < _LARGEST_EXACT_INTEGER
    return bool(np.all(is_exact & (array == array.round())))
