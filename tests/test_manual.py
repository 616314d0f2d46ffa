"""What the manual promises: its names exist, its links resolve, and its code runs."""

import csv
import json
import re
import runpy
import sys
from importlib import import_module

import gymnasium
import numpy as np
import pytest
from helpers import ROOT
from manual import code_blocks, run, run_page

import oche

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.ipynb"
# tests/test_calibrate.py runs lab.md, and with it examples/mujoco_robot.py.
# tests/test_extending.py runs CONTRIBUTING.md.
PAGES_TO_RUN = [
    page.relative_to(ROOT).as_posix()
    for page in PAGES
    if code_blocks(page) and page.name not in ("lab.md", "CONTRIBUTING.md")
]


def prose(page):
    """Return the Markdown of a page or a notebook, without its code blocks."""
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n".join("".join(cell["source"]) for cell in cells)
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors(page):
    """Return the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [*PAGES, TUTORIAL], ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## What `init` can't do\n```sh\n# comment\n```\n"
        "[a](#what-init-cant-do) [b](page.md#what-init-cant-do) [c](page.md)\n"
        "[d](#comment) [e](page.md#gone) [f](gone.md)\n"
    )
    assert broken_links(page) == ["#comment", "page.md#gone", "gone.md"]


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in oche.__all__:
        assert getattr(oche, name).__name__ == name
        assert f"`{name}" in manual


def test_every_function_in_the_map_of_equations_exists():
    page = (ROOT / "docs" / "paper.md").read_text("utf-8")
    named = re.findall(r"`((?:models|simulation|estimators)[.\w]+)\.(\w+)`", page)
    assert len(named) > 15
    for module, function in named:
        assert hasattr(import_module(f"oche.{module}"), function), f"{module}.{function}"


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES_TO_RUN)
def test_the_code_on_a_page_runs(page, tmp_path):
    run_page(page, tmp_path)


def run_example(name, folder):
    return run([sys.executable, ROOT / "examples" / name], folder)


def numbers(pattern, printed):
    """Return the numbers in the pattern's group, with one row for each match."""
    return np.array([found.split() for found in re.findall(pattern, printed)], dtype=float)


@pytest.mark.long
def test_the_example_of_a_log_finds_the_true_gradients(tmp_path):
    printed = run_example("own_log.py", tmp_path)
    gradients = numbers(r"gradient +(.*)", printed)
    errors = numbers(r"standard error +(.*)", printed)
    assert gradients.shape == (2, 2)
    assert (abs(gradients - [[2], [-2]]) < 3 * errors).all()


@pytest.mark.long
def test_the_example_estimators_learn(tmp_path):
    printed = run_example("own_estimator.py", tmp_path)
    untrained, cubic, median = numbers(r"([\d.]+) cm RMS", printed).ravel()
    assert max(cubic, median) < untrained / 2


@pytest.mark.long
def test_the_example_episode_is_the_first_throw_of_its_seed(tmp_path):
    printed = run_example("gymnasium_episode.py", tmp_path)
    task = oche.Task()
    history = oche.throw(task, task.initial_policy, 1, seed=0)
    assert numbers(r"miss: (\S+)", printed).item() == pytest.approx(history.miss[0], abs=1e-4)


def compare_example(name, folder, **sizes):
    """Run an example of `compare` at a small size, and return its summary and what it printed."""
    sizes = {"seeds": 2, "tuning_seeds": 1, "batches": 10} | sizes
    path = str(ROOT / "examples" / name)
    script = f"import runpy; runpy.run_path({path!r})['main'](**{sizes})"
    printed = run([sys.executable, "-c", script], folder)
    (summary,) = folder.glob("*/summary.csv")
    with summary.open(encoding="utf-8") as lines:
        rows = list(csv.DictReader(lines))
    return {row["method"]: float(row["median_response"]) for row in rows}, printed


@pytest.mark.long
def test_the_example_of_a_reach_learns_towards_its_optimum(tmp_path):
    responses, printed = compare_example("reach.py", tmp_path, steps=10, samples=400)
    start = numbers(r"It starts at (\S+)\.\n", printed).item()
    optimum = numbers(r"Optimum: .*response (\S+)", printed).item()
    assert len(responses) == 5 and start < max(responses.values()) < optimum
    assert (tmp_path / "reach" / "speed.png").exists()


def test_the_exact_gradient_of_the_reach_is_that_of_its_simulation():
    reach = runpy.run_path(str(ROOT / "examples" / "reach.py"))
    problem = reach["Reach"]()
    for policy in (problem.initial_policy, reach["OPTIMUM"]):
        found = oche.estimate(oche.throw(problem, policy, 20_000), "baseline")
        error = found.gradient - reach["exact_gradient"](policy)
        assert (abs(error) < 4 * found.standard_error).all()


@pytest.mark.long
def test_the_example_of_a_hit_rate_learns_where_fitted_dynamics_cannot(tmp_path):
    responses, printed = compare_example("hit_rate.py", tmp_path, steps=5, held_out=100)
    assert "fitted-dynamics cannot learn from hits" in printed
    assert responses["surface"] > 0.3  # The initial policy hits 5% of the time.


@pytest.mark.long
def test_the_example_of_a_pendulum_runs(tmp_path):
    sizes = {"steps": 1, "samples": 12, "seeds": 1, "held_out": 2, "batches": 2}
    responses, printed = compare_example("pendulum.py", tmp_path, **sizes)
    assert all(-2000 < response < 0 for response in responses.values())
    assert numbers(r"Gains: \[(.*)\]", printed).shape == (1, 4)


def test_the_fast_pendulum_is_gymnasiums_at_every_step():
    fast = runpy.run_path(str(ROOT / "benchmarks" / "fast_pendulum.py"))
    features = runpy.run_path(str(ROOT / "examples" / "pendulum.py"))["features"]
    env = gymnasium.make("Pendulum-v1")
    gains = np.array([-1.0, 0.5, -3.0, 0.3])  # These reach the limits on speed and torque.
    played = fast["play"](gains, 3, 0)
    assert abs(played.features[..., 1]).max() == 8 and abs(played.features @ gains).max() > 2
    for start, rows, noises, rewards in zip(played.start.T, *played[1:]):
        env.reset()
        env.unwrapped.state = start
        steps = [env.step([row @ gains + noise]) for row, noise in zip(rows, noises)]
        observations, expected, _, truncated, _ = zip(*steps)
        assert rewards == pytest.approx(expected, abs=1e-6)
        assert rows[1:] == pytest.approx(np.array([*map(features, observations[:-1])]), abs=1e-5)
        assert truncated.index(True) == len(rows) - 1


@pytest.mark.long
def test_the_example_of_a_wrong_model_learns_and_predicts_its_miss(tmp_path):
    printed = run_example("wrong_model.py", tmp_path)
    predicted = numbers(r"Predicted RMS miss: (\S+) cm", printed).item()
    measured = numbers(r"on the plant: (\S+) cm", printed).item()
    assert measured < 6  # cm; the untrained policy misses by about 70
    assert predicted == pytest.approx(measured, rel=0.25)
