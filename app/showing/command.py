"""`render`: draw one view of a task, a run or a history, as a picture or a video."""

import tempfile
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from oche.common.evaluation import Evaluation, evaluate
from oche.models.arrays import Array
from oche.models.errors import OcheError, choose, whole_number
from oche.models.records.files import PathLike, check_writable
from oche.models.records.history import History
from oche.models.task import Task
from oche.showing.learning_curve import method_in_words, write_curve
from oche.showing.subject import MOST_SHOWN, Subject, subject_of
from oche.training.loop import Result, Step
from oche.training.run_folder import CHECKPOINT, progress_of, read_checkpoint
from oche.videos.render import films, stills
from oche.videos.render.camera import Size
from oche.videos.render.encoding import Film, write_film, write_picture
from oche.videos.render.inline import Rendering
from oche.videos.render.options import Look, checked_look, checked_name
from oche.videos.render.plots import write_plots
from oche.videos.scene.arm import arm_meshes

VIEWS = ("throw", "spread", "board", "compare", "learning", "plots")
_DEFAULT_THROWS = {"spread": 40, "board": 100, "compare": 20, "learning": 20}
"""The views that show several throws. The others show one."""
_LEARNING_STAGES = 16  # the most policies in a film of learning

_Progress = Callable[[int, int], None]


class _Learning(NamedTuple):
    """What the view `learning` shows of a run."""

    policies: Array
    curve: Sequence[Step]
    scores: list[Evaluation]
    """The held-out scores of the first and of the kept policy."""
    method: str
    """The method in words. It is empty for a result of `train`, which does not record it."""


def render(
    task: Task | History | PathLike,
    policy: ArrayLike | Result | History | PathLike | None = None,
    out: PathLike | None = None,
    *,
    view: str = "throw",
    camera: str = Look.camera,
    size: Size | str | None = None,
    format: str | None = None,
    speed: float = Look.speed,
    fps: int | None = None,
    trails: bool = False,
    throws: int | None = None,
    index: int = 0,
    seed: int = 0,
    engine: str = "pybullet",
    title: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Rendering:
    """Draw one of `VIEWS`, as `oche render` does. The result shows itself in a notebook.

    `task` and `policy` may each be a run folder, a history or its file. `policy` may also be what
    `train` returned. `out` is a .png, .gif or .mp4 file, which is replaced. Without it the result
    is in memory only, as a PNG or in the given `format`. `progress` gets the number of a video's
    frames that are done, and their total.
    """
    name = checked_name(out, format)
    look = checked_look(name, size, camera, speed, fps, trails)
    if out is not None:
        check_writable(name, overwrite=True)
    subject = subject_of(task, policy, title, seed=seed, engine=engine, index=index)
    view = choose("view", view, VIEWS)
    throws = _checked_throws(view, throws)
    is_still = name.suffix.lower() == ".png"
    _check_view(subject, view, is_still)

    is_chart = view == "plots" or (view == "learning" and is_still)
    if view != "board" and not is_chart:
        arm_meshes(subject.task, afresh=True)  # since their files may have changed
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, name) if out is None else name
        if is_still:
            _write_still(file, subject, look, view, throws)
        else:
            _write_video(file, _film(subject, look, view, throws), look, progress)
        return Rendering(file, look.size, kept=out is not None)


def _checked_throws(view: str, throws: int | None) -> int:
    if throws is None:
        return _DEFAULT_THROWS.get(view, 1)
    if view not in _DEFAULT_THROWS:
        raise OcheError(f"the view {view!r} shows one throw; for several, use the view 'spread'")
    return whole_number("throws", throws, 1, MOST_SHOWN)


def _check_view(subject: Subject, view: str, is_still: bool) -> None:
    """Refuse a view that this subject, or this kind of file, cannot give."""
    run = subject.training
    is_initial_policy = np.array_equal(subject.policy, subject.task.initial_policy)
    nothing_to_compare = subject.history is not None or is_initial_policy
    needs_run = view == "learning" or (view == "compare" and nothing_to_compare)
    if needs_run and run is None:
        raise OcheError(
            f"the view {view!r} needs a run folder, "
            "or in Python the result of `train` as the policy"
        )
    if view == "plots" and not is_still:
        raise OcheError("the view 'plots' is a still picture; give a .png file")
    if view == "learning" and isinstance(run, Path) and not (run / CHECKPOINT).exists():
        raise OcheError(
            f"{run} has no learning curve to show: it holds no {CHECKPOINT} of `oche train`"
        )


def _write_still(file: Path, subject: Subject, look: Look, view: str, throws: int) -> None:
    if view == "plots":
        history = subject.history_to_show(1)
        write_plots(file, subject.task, history, subject.index, look.size, subject.table)
    elif view == "learning":
        _, curve, scores, method = _learning_of(subject)
        write_curve(file, curve, look.size, "Learning curve", scores, method)
    elif view == "compare":
        before, after = subject.before_and_after(throws)
        write_picture(file, stills.comparison_picture(before, after, look))
    elif view == "board":
        write_picture(file, stills.board_picture(subject.group(throws), look))
    elif view == "spread":
        write_picture(file, stills.spread_picture(subject.group(throws), look))
    else:
        write_picture(file, stills.figure_four(subject.group(throws), look))


def _write_video(file: Path, film: Film, look: Look, progress: _Progress | None) -> None:
    def count_frames(done: int) -> None:
        if progress:
            progress(done, film.length)

    write_film(file, film, look, count_frames)


def _film(subject: Subject, look: Look, view: str, throws: int) -> Film:
    if view == "learning":
        return _learning_film(subject, look, throws)
    if view == "compare":
        before, after = subject.before_and_after(throws)
        return films.comparison_film(before, after, look)
    if view == "board":
        return films.board_film(subject.group(throws), look)
    return films.throw_film(subject.group(throws), look)


def _learning_of(subject: Subject) -> _Learning:
    """Read the subject's run. A folder is scored in its own task, with its own seed and engine."""
    run = subject.training
    assert run is not None
    if isinstance(run, Result):
        first_and_kept = [run.policies[0], subject.policy]
        scores = _scores(subject.task, first_and_kept, subject.seed, subject.engine)
        return _Learning(run.policies, run.curve, scores, method="")
    checkpoint = read_checkpoint(run)
    settings = checkpoint.settings
    policies, curve = progress_of(run, checkpoint)
    first_and_kept = [policies[0], subject.policy]
    scores = _scores(checkpoint.task, first_and_kept, settings["seed"], settings["engine"])
    return _Learning(policies, curve, scores, method_in_words(settings))


def _scores(task: Task, policies: Sequence[Array], seed: int, engine: str) -> list[Evaluation]:
    return [evaluate(task, policy, seed=seed, engine=engine) for policy in policies]


def _learning_film(subject: Subject, look: Look, throws: int) -> Film:
    """Throws from several stages of training, beside the learning curve."""
    policies, curve, scores, method = _learning_of(subject)
    # Most is learnt early, so the steps that are shown grow further apart.
    counts = np.geomspace(1, len(policies), _LEARNING_STAGES).round().astype(int)
    steps = np.unique(counts - 1)
    throws_before_step = [0, *(batch.throws for batch in curve)]
    stages = []
    for step in steps:
        title = f"Step {step}, after {throws_before_step[step]:,} throws"
        stages.append(subject.group(throws, policies[step], title))

    def chart(stage: int, size: Size) -> Image.Image:
        png = BytesIO()
        now = throws_before_step[steps[stage]]
        write_curve(png, curve, size, "", scores, method, now=now)
        return Image.open(png)

    return films.learning_film(stages, chart, look)
