"""The inspector in a real window under Xvfb."""

import os
import shutil
import signal

import numpy as np
import pytest
from helpers import contents, oche_cli, refusal
from screen import Inspector, virtual_screen

import oche
from oche.training.run_folder import read_policy

missing = [tool for tool in ("Xvfb", "xdotool") if not shutil.which(tool)]
needs_screen = pytest.mark.skipif(
    bool(missing) and not os.environ.get("CI"), reason=f"a real window needs {' and '.join(missing)} installed"
)


@pytest.fixture
def screen():
    with virtual_screen() as environment:
        yield environment


def test_without_a_display_it_points_to_render():
    assert "oche render" in refusal("inspect", env={k: v for k, v in os.environ.items() if k != "DISPLAY"})


@needs_screen
def test_without_opengl_it_points_to_render():
    with virtual_screen("-extension", "GLX") as environment:
        assert "OpenGL" in refusal("inspect", env=environment)


@needs_screen
def test_keys_buttons_and_sliders(screen, run, task, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    with Inspector(screen, folder) as window:
        paused = float(window.press("space", r"([\d.]+) s, paused")[1])
        assert float(window.press("Left", r"([\d.]+) s, paused")[1]) == pytest.approx(
            max(paused - 0.002, 0), abs=0.0016
        )
        window.press("n", r"^trained, throw \d: .* of [2-9]")
        early = np.array(window.screenshot())
        window.xdotool("mousemove", 1350, 216, "sleep", 0.3, "mousedown", 1, "sleep", 0.3, "mouseup", 1)  # the scrubber
        assert (np.array(window.screenshot()) != early)[120:600, 300:1100].any(axis=2).sum() > 1000
        window.press("t", r"^untrained, .* of 1")
        window.click(1270, 150, r"^trained, .* of 1")
        window.click(1300, 436, r"^trained \(edited\)")  # the shoulder's first knot
        window.click(1170, 392, r"^trained \(edited\)")  # the release jitter
        window.xdotool("mousemove", 700, 600)
        window.press("s", "saved .*edited-1.toml")
        window.press("s", "saved .*edited-2.toml")
        window.xdotool("key", "q")
        assert window.finish() == (0, "")
    edited = oche.Task.load(folder / "edited-1.toml")
    assert np.flatnonzero(edited.initial_policy != read_policy(run / "policy.json", task)).tolist() == [0]
    assert edited.noise.release < 0.003 and contents(folder).items() >= contents(run).items()


@needs_screen
@pytest.mark.parametrize("ending", ["close", "ctrl-c", "seconds"])
def test_it_ends_cleanly(ending, screen):
    if ending == "seconds":
        done = oche_cli("inspect", "--seconds", 0.5, env=screen)
        assert (done.returncode, done.stderr) == (0, "") and "throw 1" in done.stdout
        return
    with Inspector(screen, start_new_session=True) as window:
        if ending == "close":  # what a window manager does to a window that, like PyBullet's, takes no requests
            window.xdotool("search", "--name", "Bullet", "windowkill")
        else:
            os.killpg(window.process.pid, signal.SIGINT)
        assert window.finish() == (0, "")
