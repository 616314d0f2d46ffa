"""What commands print. Results go to stdout, and progress to stderr.

Users' text is printed as it is, and never read as markup.
"""

import errno
import json
import math
import os
import re
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oche.common.evaluation import Evaluation

_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells have it
_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # Windows gives the second
_OVER_LIMIT = 1.0001  # times a limit; a smaller excess is rounding error
_SPEED_COLUMN_WIDTH = 21  # characters


def report(as_json: bool, values: Mapping[str, Any], *lines: str) -> None:
    """Print a command's result: `values` as JSON, or else `lines` for a person."""
    text = json.dumps(_strict_json(values)) if as_json else "\n".join(lines)
    try:
        print(text, flush=True)
    except OSError as error:
        if error.errno not in _CLOSED_PIPE:
            raise
        # The reader has left, as `head` does. Python would fail again when it flushes at exit.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())


def _strict_json(value: Any) -> Any:
    """Convert arrays to lists, paths to text, and numbers that are not finite to None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Path):
        return str(value)
    return value


@contextmanager
def resumable(folder: Path, resume: bool) -> Iterator[None]:
    """Say if there is nothing to resume. On Ctrl-C, print the command that continues the work."""
    if resume and not folder.is_file() and not any(folder.glob("[!.]*")):
        print(f"There is nothing to resume in {folder}, so this starts anew.", file=sys.stderr)
    try:
        yield
    except KeyboardInterrupt:
        words = ["oche", *sys.argv[1:]]
        if not resume:
            words.append("--resume")
        print(f"Interrupted. Go on with: {_command_line(words)}", file=sys.stderr)
        raise SystemExit(_EXIT_INTERRUPTED) from None


def _command_line(words: list[str]) -> str:
    """Join the words, quoted for this system's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(map(_quoted_for_windows, words))


def _quoted_for_windows(word: str) -> str:
    """Double quotes serve both cmd and PowerShell."""
    if re.fullmatch(r"[\w./:\\=+-]+", word):
        return word
    # Backslashes at the end are doubled, or they would escape the closing quote.
    escaped = re.sub(r"(\\+)$", r"\1\1", word)
    return f'"{escaped}"'


def peak_demand_lines(score: "Evaluation") -> list[str]:
    """A table of each joint's peak speed and, if that is known, torque, against its limits."""
    has_torques = not all(math.isnan(demand.peak_torque) for demand in score.joints)
    rows = [("Joint", "peak speed, rad/s", "peak torque, N·m")]
    for demand in score.joints:
        speed = _against_limit(demand.peak_speed, demand.max_speed)
        torque = _against_limit(demand.peak_torque, demand.max_torque)
        rows.append((demand.joint, speed, torque))
    name_width = max(len(name) for name, _, _ in rows)
    lines = [
        f"{name:<{name_width}}  {speed:<{_SPEED_COLUMN_WIDTH}}  {torque if has_torques else ''}"
        for name, speed, torque in rows
    ]
    if any(math.isfinite(demand.max_speed) for demand in score.joints):
        others = "range and torque limit" if has_torques else "range"
        lines.append(
            f"{score.within_speed:.1%} of the throws keep every speed limit, and "
            f"{score.within_limits:.1%} every {others} too"
        )
    return [line.rstrip() for line in lines]


def _against_limit(peak: float, limit: float) -> str:
    if math.isinf(limit):
        return f"{peak:6.2f} (no limit)"
    text = f"{peak:6.2f} of {limit:.3g}"
    return f"{text} OVER" if peak > _OVER_LIMIT * limit else text
