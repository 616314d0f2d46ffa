"""Draw the learning curve of one run. Sizes and margins were chosen by eye."""

from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path

from matplotlib.axes import Axes

from oche.common.evaluation import Evaluation
from oche.training.loop import Step
from oche.videos import palette
from oche.videos.render.charts import chart, plain_log_ticks
from oche.videos.scene.group import rms_text

# A chart of fewer inches has larger text at the same size in pixels.
_INCHES = 8
_INCHES_IN_FILM = 4.6
# The x axis ends at this multiple of the throws, which leaves room for the last label.
_X_EXTENT = 1.13
_X_EXTENT_IN_FILM = 1.22


def method_in_words(settings: Mapping[str, object]) -> str:
    """Describe the learning method of a checkpoint's settings."""
    return "{estimator} with {optimizer}, {samples} throws a step".format_map(settings)


def write_curve(
    path: Path | BytesIO,
    curve: Sequence[Step],
    size: tuple[int, int],
    title: str,
    held_out: Sequence[Evaluation] = (),
    method: str = "",
    now: int | None = None,
) -> None:
    """Write a chart of each batch's RMS miss against the throws made so far, as in curve.csv.

    `held_out` has the scores of the first and the last policy. `now` is for a chart in a film: it
    marks the number of throws that the film has reached, and makes the text larger.
    """
    in_film = now is not None
    throws = [step.throws for step in curve]
    rms_cm = [100 * step.rms_m for step in curve]
    total_throws = throws[-1] if throws else 0
    with chart(path, size, inches=_INCHES_IN_FILM if in_film else _INCHES) as figure:
        axes = figure.subplots()
        axes.plot(throws, rms_cm, ".-", color=palette.HAND, lw=1.2, label="training batches")
        if held_out:
            before, after = held_out
            _draw_score(axes, 0, before, label="held out, with 95% interval")
            _draw_score(axes, total_throws, after)
        if now is not None:
            axes.axvline(now, color=palette.INK, lw=1, zorder=1)
        axes.set(title=title, xlabel="throws", ylabel="RMS miss, cm", yscale="log")
        axes.set_title(method, loc="right", size=9, weight="normal", color=palette.MUTED)
        axes.margins(y=0.12)
        extent = _X_EXTENT_IN_FILM if in_film else _X_EXTENT
        axes.set_xlim(right=extent * max(total_throws, 1))
        plain_log_ticks(axes.yaxis)
        axes.legend()


def _draw_score(axes: Axes, throws: int, score: Evaluation, label: str | None = None) -> None:
    """Draw a held-out RMS miss with its interval and its value."""
    rms = 100 * score.rms_m
    low, high = score.rms_interval_m
    error_bar = [[rms - 100 * low], [100 * high - rms]]
    axes.errorbar(throws, rms, error_bar, fmt="o", color=palette.DART, label=label)
    axes.annotate(
        rms_text(score.rms_m),
        (throws, rms),
        xytext=(7, 5),
        textcoords="offset points",
        color=palette.DART,
        weight="bold",
    )
