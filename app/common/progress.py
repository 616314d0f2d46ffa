"""Progress bars with the time left, for terminals and for notebooks."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from rich.progress import Task

Bar = Callable[..., None]
"""Call with the amount done, and optionally `total`, `note` and `description`."""
Progress = Callable[[str, int, int], None]
"""Call with the name of a stage, its jobs that are done, and their total."""

_WIDTH = 24  # of a bar, in characters
_RATE_PERIOD = 3600  # s over which the rate is taken, since a sweep's runs may take minutes
_PAUSE = 0.25  # s between a notebook's updates, each of which is a message to the browser


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Bar]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=_WIDTH),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    display = progress.Progress(
        *columns,
        console=Console(stderr=True),
        redirect_stdout=False,
        speed_estimate_period=_RATE_PERIOD,
    )
    rows: dict[str, progress.TaskID] = {}
    line = _notebook_line()

    def show(
        done: int, total: int | None = total, note: str = "", description: str = description
    ) -> None:
        if description not in rows:
            rows[description] = display.add_task(description, total=total, completed=done, note="")
            if not line:
                # It starts only now, so that a refusal before any work is the one thing printed.
                display.start()
        display.update(rows[description], completed=done, total=total, note=note)
        if line:
            line.show(display.tasks[rows[description]])

    try:
        yield show
    finally:
        if line:
            line.close()
        elif rows:
            display.stop()


@contextmanager
def stage_progress(progress: Progress | bool) -> Iterator[Progress]:
    """Yield the user's function. True gives a bar for each stage, and False shows nothing."""
    if callable(progress):
        yield progress
    elif progress:
        with progress_bar("") as bar:
            yield lambda stage, done, total: bar(done, total, description=stage)
    else:
        yield lambda stage, done, total: None


class _Line:
    """A bar of plain text. A notebook obeys a carriage return, but cannot move the cursor up."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._task: Task | None = None
        self._width = 0  # of the longest text so far, which the next must cover
        self._next_update = 0.0

    def show(self, task: "Task") -> None:
        if task is not self._task:
            self.close()
        self._task = task
        if time.monotonic() >= self._next_update:
            self._write(task, "")
            self._next_update = time.monotonic() + _PAUSE

    def close(self) -> None:
        if self._task is not None:
            self._write(self._task, "\n")
        self._task = None
        self._width = 0
        self._next_update = 0.0

    def _write(self, task: "Task", end: str) -> None:
        filled = "━" * int(_WIDTH * task.percentage / 100)
        total = "?" if task.total is None else task.total
        text = f"{task.description} {filled:·<{_WIDTH}} {task.completed:.0f}/{total}"
        text = f"{text} {_clock(task)} {task.fields['note']}".rstrip()
        self._width = max(self._width, len(text))
        print(f"\r{text:<{self._width}}", end=end, file=self._stream, flush=True)


def _clock(task: "Task") -> str:
    """Return the time that a finished task took, or the time that is left, if it is known."""
    seconds = task.finished_time or task.time_remaining
    if seconds is None:
        return ""
    duration = timedelta(seconds=math.ceil(seconds))
    return f"{duration}" if task.finished else f"{duration} left"


def _notebook_line() -> _Line | None:
    """Return a plain bar if this runs in a notebook, or in a command that a cell has started.

    In a kernel the bar goes to stdout, since notebooks paint stderr red. A command keeps stderr.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Line(sys.stdout)
    return _Line(sys.stderr) if "JPY_PARENT_PID" in os.environ else None
