"""`compare`, against answers that come from elsewhere, and how its folder and workers behave."""

import json
import sys
import threading
import warnings
import zipfile
from dataclasses import dataclass

import distributed
import numpy as np
import pytest
from helpers import ROOT, contents
from manual import run
from scipy import stats

import oche
from oche.estimators import eligibility

SMALL = {
    "steps": 4,
    "samples": 12,
    "seeds": 3,
    "tuning_seeds": 1,
    "held_out": 20,
    "batches": 10,
    "progress": False,
}
FIXED = {"estimator": "baseline", "optimizer": "adam", "step_size": 0.1}
NOISE = 0.3


@dataclass(frozen=True)
class Bowl:
    """The response is offset − gain·‖x − 1‖², where x is the disturbed policy over `unit`."""

    gain: float = 1.0
    offset: float = 0.0
    unit: float = 1.0
    initial_policy = (0.0, 0.0)

    def response(self, x):
        return self.offset - self.gain * ((x - 1) ** 2).sum(axis=1)

    def gradient(self, policy):
        return -2 * self.gain * (policy / self.unit - 1) / self.unit

    def history(self, policy, episodes, seed):
        noise = np.random.default_rng(seed).normal(0, NOISE * self.unit, (episodes, 1, 2))
        return oche.History(
            steps=np.ones(episodes, int),
            u=np.broadcast_to(policy, noise.shape),
            noise=noise,
            du_dpi=np.eye(2)[None],
            noise_c=[],
            noise_sigma0=(NOISE * self.unit) ** 2 * np.eye(2),
            response=self.response((policy + noise[:, 0]) / self.unit),
        )


class Threshold(Bowl):
    """A hit if the first component passes a threshold at one standard deviation."""

    def response(self, x):
        return (x[:, 0] > NOISE).astype(float)


class Cliff(Bowl):
    def response(self, x):
        return np.where(abs(x).max(axis=1) < 3, super().response(x), np.nan)


def centred(history):
    return oche.Estimate(
        eligibility(history) * (history.response - history.response.mean())[:, None]
    )


def by_method(comparison, table):
    return {row["method"]: row for row in comparison.tables[table]}


def compare(problem, methods, **options):
    return oche.compare(problem, methods, **SMALL | options)


@pytest.fixture(autouse=True)
def no_figure_and_no_warning(monkeypatch, request, recwarn):
    """Drawing takes most of a small comparison's time, so only the tests of it draw."""
    if "figure" not in request.node.name and "notebook" not in request.node.name:
        monkeypatch.setattr("oche.comparing.command.figure_of", lambda outcomes: b"")
    yield
    assert [str(warning.message) for warning in recwarn] == []


@pytest.mark.long
def test_variance_and_bias_meet_their_closed_forms():
    class Plane(Bowl):
        def response(self, x):
            return x[:, 0]

    def shifted(history):
        return oche.estimate(history, "reinforce").gradient + np.array([0.0, 0.5])

    methods = {"plain": FIXED | {"estimator": "reinforce"}, "off": FIXED | {"estimator": shifted}}
    found = compare(Plane(), methods, batches=150, gradient=lambda policy: [1, 0])
    plain, off = found.tables["gradients"]
    variance = (2 + 1) / SMALL["samples"]  # of z₁², and of z₁·z₂
    assert plain["squared_error"] == pytest.approx(variance, abs=plain["high"] - plain["low"])
    assert off["variance"] == pytest.approx(plain["variance"])
    assert off["squared_bias"] == pytest.approx(0.25, abs=4 * np.sqrt(1 / 12 / 150))
    assert found.lines[-2].endswith("none found") and not found.lines[-1].endswith("none found")


@pytest.mark.parametrize(
    ("problem", "exact", "is_smooth"),
    [(Bowl(), [2, 2], True), (Threshold(), [stats.norm.pdf(1) / NOISE, 0], False)],
)
def test_central_differences_find_the_gradient_of_a_smooth_response_or_a_jump(
    problem, exact, is_smooth
):
    def oracle(history):
        return exact

    with warnings.catch_warnings(action="ignore"):  # No reference is as precise as this method.
        found = compare(problem, [FIXED | {"estimator": oracle}], samples=100, batches=50)
    (row,) = found.tables["gradients"]
    assert (row["reference_step"] == 1e-4) == is_smooth
    assert row["squared_error"] < 16 * row["reference_error"] < 0.2 * np.square(exact).sum()


def test_a_reference_that_cannot_be_trusted_says_so():
    class Wave(Bowl):
        def response(self, x):
            return np.sin(x[:, 0])

    with pytest.warns(oche.OcheWarning, match="smaller `policy_scale`"):
        compare(Wave(unit=3e-4), [FIXED | {"step_size": 1e-5}])
    with pytest.warns(oche.OcheWarning, match="too noisy to measure the smallest"):
        compare(Bowl(), [FIXED | {"estimator": lambda history: [2, 2]}])
    with pytest.warns(oche.OcheWarning, match="no nearby policy changed"):
        compare(Threshold(), [FIXED], samples=30, at={"far": [-9, 0]})


def test_methods_get_equal_episodes_and_common_noise_and_tuning_has_seeds_of_its_own():
    stage = [None]
    seen = {}

    class Counted(Bowl):
        def history(self, policy, episodes, seed):
            seen.setdefault(stage[0].split(",")[0] if stage[0] else None, []).append(
                (seed, episodes)
            )
            return super().history(policy, episodes, seed)

    def note(name, done, total):
        stage[0] = name

    found = compare(Counted(), ["reinforce", centred], at={}, progress=note)
    assert not {seed for seed, _ in seen["Tuning"]} & {seed for seed, _ in seen["Learning curves"]}
    batches = [seed for seed, episodes in seen["Learning curves"] if episodes == SMALL["samples"]]
    scored = {seed for seed, episodes in seen["Learning curves"] if episodes == SMALL["held_out"]}
    assert (len(batches), len(set(batches)), len(scored)) == (2 * 3 * 4, 3 * 4, 3)
    assert not scored & set(batches)
    assert [row["episodes"] for row in found.tables["summary"]] == [48, 48]


def test_an_exact_gradient_gets_a_policy_in_the_users_shape():
    class Column(Bowl):
        initial_policy = ((0.0,), (0.5,))

        def history(self, policy, episodes, seed):
            return super().history(policy[:, 0], episodes, seed)

    found = compare(Column(), [FIXED], gradient=lambda policy: 2 * (1 - policy[:, :1]))
    assert found.tables["gradients"][0]["squared_gradient"] == 2**2 + 1**2


def test_a_lead_is_paired_by_seed():
    methods = {"slow": FIXED, "same": FIXED, "fast": FIXED | {"step_size": 0.2}}
    found = compare(Bowl(), methods, seeds=5, at={})
    slow, _, fast = np.reshape([row["response"] for row in found.tables["runs"]], (3, 5))
    same_lead, fast_lead, _ = (list(row.values())[2:] for row in found.tables["pairs"])
    assert same_lead == [0, 0, 0]
    assert fast_lead == [np.median(fast - slow), min(fast - slow), max(fast - slow)]
    assert fast_lead[1] > 0


@pytest.mark.long
def test_the_units_of_the_response_and_of_an_estimate_change_nothing():
    def huge(history):
        return 1e6 * centred(history).gradient

    policies = []
    for problem in (Bowl(), Bowl(gain=1e-9), Bowl(gain=1e12, offset=1e14)):
        methods = [{"estimator": one, "optimizer": "ascent"} for one in (centred, huge)]
        policies += compare(problem, methods).policies.values()
    assert abs(policies[0] - 1).mean() < 0.3
    for other in policies[1:]:  # Step sizes are rounded to two digits.
        assert other == pytest.approx(policies[0], abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_tuning_finds_steps_far_from_the_policys_scale_and_train_takes_them(unit):
    problem = Bowl(unit=unit)
    found = compare(problem, ["surface"], steps=10, samples=30, gradient=problem.gradient)
    assert found.policies["surface"] / unit == pytest.approx(1, abs=0.2)
    trained = oche.train(problem, steps=10, samples=30, **found.tuned["surface"])
    assert trained.policy / unit == pytest.approx(1, abs=0.2)


@pytest.mark.long
def test_pegasus_gets_a_difference_wide_enough_for_a_jump():
    found = compare(Threshold(), ["pegasus"], steps=8, samples=60, held_out=100)
    assert found.tuned["pegasus"]["difference"] >= 0.03
    assert found.tables["summary"][0]["median_response"] > 0.9


@pytest.mark.long
def test_the_arm_and_the_cannon_race_with_their_own_defaults(task):
    arm = compare(task, ["surface", "fitted-dynamics"], samples=40, held_out=100, at={})
    assert arm.tuned["fitted-dynamics"]["optimizer"] == "gauss-newton"
    assert by_method(arm, "summary")["fitted-dynamics"]["lead_low"] > 0
    assert "RMS miss, cm" in arm.page

    cannon = oche.Cannon()
    found = compare(cannon, ["surface"], steps=10, samples=50, gradient=cannon.gradient)
    assert min(map(cannon.expected_response, found.policies["surface"])) > -100
    squared_gradient = np.square(cannon.gradient(cannon.initial_policy) * cannon.policy_scale).sum()
    assert found.tables["gradients"][0]["squared_gradient"] == pytest.approx(squared_gradient)


@pytest.mark.long
def test_runs_that_break_down_stay_in_the_statistics_and_the_figure():
    def fragile(history):
        if history.policy.any():
            raise FloatingPointError("no")
        return centred(history)

    methods = {"good": "baseline", "wild": FIXED | {"step_size": 5}, "fragile": fragile}
    with pytest.warns(oche.OcheWarning, match="fragile: an error ended 3 of 3.*PointError: no"):
        found = compare(Cliff(), methods)
    good, wild, broken = found.tables["summary"]
    assert (good["diverged"], wild["diverged"], broken["diverged"]) == (0, 3, 3)
    assert wild["median_response"] == wild["lead_over_first"] == -np.inf
    assert found.figures["comparison"].startswith(b"\x89PNG") and "nan" not in found.page


@pytest.mark.long
def test_a_label_stays_text_and_a_notebook_shows_the_page(tmp_path):
    label = "=_a|b <i>$x$/../y"
    found = compare(Bowl(), {label: FIXED, "other": FIXED}, out=tmp_path)
    shown = found._repr_markdown_()
    assert "data:image/png;base64," in shown and 'to_frame("pairs")' in shown
    assert "<i>" not in shown and "a|b" not in shown and label in repr(found)
    assert list(found.to_frame()["method"]) == [label, "other"]
    assert "\n=" not in (tmp_path / "summary.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ("surface", {}, "must be a list"),
        ([], {}, "at least one method"),
        (FIXED, {}, "in a list"),
        (["surfac"], {}, "did you mean 'surface'"),
        ([("surface", {})], {}, "a dict that holds one"),
        ([FIXED | {"stepsize": 1}], {}, "did you mean 'step_size'"),
        ([lambda history: 0, lambda history: 1], {}, "two methods are called '<lambda>'"),
        ([lambda history: [1, 2, 3]], {}, "'<lambda>'.*policy has 2 parameters"),
        (["fitted-dynamics"], {}, "'fitted-dynamics'.*lacks the key"),
        ([lambda history: oche.Estimate(np.full((1, 2), np.nan))], {}, "gradient.* not finite"),
        (["fitted-arm"], {}, "no step rule"),
        (["pegasus"], {"samples": 2}, "samples must be at least 3"),
        ([FIXED], {"seeds": 0}, "seeds must be from 1"),
        ([FIXED], {"gradient": [1, 2]}, "must be a function"),
        ([FIXED], {"gradient": lambda policy: [1]}, "returned must have the policy's 2 numbers"),
        ([FIXED], {"at": [[0, 0]]}, "must name its policies"),
        ([FIXED], {"at": {"x": [0, np.nan]}}, "the policy 'x' of `at`"),
        ([FIXED], {"workers": 0}, "workers must be"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(methods, options, message, tmp_path):
    with pytest.raises(oche.OcheError, match=message):
        compare(Bowl(), methods, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_problem_that_workers_cannot_get_is_refused():
    class Locked(Bowl):
        lock = threading.Lock()

    with pytest.raises(oche.OcheError, match="the problem cannot be pickled"):
        compare(Locked(), [FIXED], workers=2)


@pytest.mark.long
def test_an_interrupted_comparison_resumes_and_takes_more_seeds_and_methods(tmp_path):
    def interrupt(stage, done, total):
        if done == 5:
            raise KeyboardInterrupt

    adam = {"estimator": "baseline", "optimizer": "adam"}
    with pytest.raises(KeyboardInterrupt):
        compare(Bowl(), [adam], seeds=2, out=tmp_path, progress=interrupt)
    stored = {path: path.stat().st_mtime_ns for path in (tmp_path / "jobs").iterdir()}
    resumed = compare(Bowl(), [FIXED, adam], out=tmp_path, resume=True)
    assert len(stored) == 5 and stored == {path: path.stat().st_mtime_ns for path in stored}
    assert resumed.page == compare(Bowl(), [FIXED, adam]).page


def test_a_folder_refuses_other_settings_problems_and_functions(tmp_path):
    mine = FIXED | {"estimator": centred}
    compare(Bowl(), {"mine": mine}, out=tmp_path)
    before = contents(tmp_path)

    def edited(history):
        return 2 * centred(history).gradient

    edited.__qualname__ = "centred"
    attempts = [
        (Bowl(), mine, {"resume": False}, "pass resume=True"),
        (Bowl(), mine, {"steps": 5}, "steps was 4 and is now 5"),
        (Bowl(), mine, {"at": {"start": [1, 1]}}, "`at` are others"),
        (Bowl(gain=1.01), mine, {}, "the problem's mean response"),
        (Bowl(), mine | {"step_size": 0.2}, {}, "'mine' was"),
        (Bowl(), mine | {"estimator": edited}, {}, "other gradients"),
    ]
    for problem, method, options, message in attempts:
        with pytest.raises(oche.OcheError, match=message):
            compare(problem, {"mine": method}, out=tmp_path, **{"resume": True} | options)
    assert contents(tmp_path) == before


@pytest.mark.long
def test_a_folder_refuses_another_task(task, tmp_path):
    compare(task, [FIXED], steps=1, at={}, out=tmp_path)
    other = task.replace(noise={"release": 0.02})
    with pytest.raises(oche.OcheError, match=r"noise.release was 0.01 and is now 0.02"):
        compare(other, [FIXED], steps=1, at={}, out=tmp_path, resume=True)


def test_a_folder_of_format_1_is_reported_from_its_stored_jobs(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "samples" / "comparison-1.zip") as sample:
        sample.extractall(tmp_path)
    jobs = contents(tmp_path / "jobs")
    tables = {path: path.read_bytes() for path in tmp_path.glob("*.csv")}
    found = compare(oche.Cannon(), ["surface", "pegasus"], out=tmp_path, resume=True)
    assert contents(tmp_path / "jobs") == jobs and len(tables) == len(found.tables)
    for name in ("summary.csv", "runs.csv"):
        assert (tmp_path / name).read_bytes() == tables[tmp_path / name]

    manifest = tmp_path / "comparison.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with pytest.raises(oche.OcheError, match="newer than this release"):
        compare(oche.Cannon(), ["surface"], out=tmp_path, resume=True)


# `python -c` has no file for workers to import, just as a notebook has none.
WITHOUT_A_FILE = """
import sys, oche
from oche.estimators import eligibility

class Far(oche.Cannon):
    def history(self, policy, episodes, seed):
        return super().history(1.1 * policy, episodes, seed)

mine = lambda history: oche.Estimate(eligibility(history) * history.response[:, None])
methods = [dict(estimator=mine, step_size=0.1)]
print(oche.compare(Far(), methods, **{options!r}))
"""


@pytest.mark.long
def test_workers_and_dask_run_a_notebooks_code_and_give_the_same_numbers(tmp_path):
    def printed(**options):
        return run([sys.executable, "-c", WITHOUT_A_FILE.format(options=SMALL | options)], tmp_path)

    alone = printed()
    assert printed(workers=2) == alone
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        assert printed(scheduler=cluster.scheduler_address) == alone
