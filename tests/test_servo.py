"""Arms that take positions: their engine against closed forms and SciPy, and their task files."""

from dataclasses import replace

import mujoco
import numpy as np
import pytest
from arms import in_mujoco
from helpers import SAMPLES, answer, oche_cli, refusal, z_scores
from reference import replayed_slopes
from scipy import signal

import oche
from oche.estimators.checks.logging_errors import find_logging_errors
from oche.gym import DartThrowEnv
from oche.simulation.controller import desired
from oche.simulation.engines.registry import COMPILED
from oche.simulation.engines.servo import follow
from oche.simulation.release import release_states

SAMPLE = SAMPLES / "position-1"
POSITION = {"interface": "position"}
SERVO = {
    "servo_delay": [0.0, 0.0137, 0.04],
    "servo_lag": [0.02, 0.05, 0.008],
    "servo_damping": [1.0, 0.4, 2.5],
}


@pytest.fixture(scope="module")
def servo_task():
    return oche.Task(controller=POSITION, arm=SERVO)


@pytest.fixture(scope="module")
def massless():
    return oche.Task.load(SAMPLE / "task.toml")


def continuous_motion(task, times):
    """The angles and speeds (2, times, J) of the transfer function that the manual states."""
    fine = np.linspace(0, times.max(), 4001)
    set_points, _ = desired(task.physics, task.initial_policy, fine)
    motion = np.empty((2, len(times), task.chain.joints))
    for joint, (delay, lag, damping) in enumerate(zip(*SERVO.values())):
        start = task.plant.start[joint]
        denominator = [(lag / (2 * damping)) ** 2, lag, 1]
        for order, numerator in enumerate(([1], [1, 0])):
            _, output, _ = signal.lsim((numerator, denominator), set_points[:, joint] - start, fine)
            motion[order, :, joint] = np.interp(times - delay, fine, output)
        motion[0, :, joint] += start
    return motion


def test_the_angles_converge_on_the_transfer_function_at_second_order(servo_task):
    times = np.linspace(0.02, 0.2, 10)
    true_q, _ = continuous_motion(servo_task, times)
    errors = []
    for dt in (0.004, 0.002, 0.001):
        task = servo_task.replace(controller={"dt": dt})
        q, _ = release_states(task.physics, task.initial_policy, times, COMPILED)
        errors.append(abs(q - true_q).max())
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[1] < 2e-4


def test_a_release_within_a_step_has_the_angle_of_its_time_and_the_speed_half_a_step_before(
    servo_task,
):
    times = np.linspace(0.1901, 0.2099, 23)
    q, qd = release_states(servo_task.physics, servo_task.initial_policy, times, COMPILED)
    true_q, _ = continuous_motion(servo_task, times)
    _, true_qd = continuous_motion(servo_task, times - 0.001)
    assert abs(q - true_q).max() < 2e-4
    assert abs(qd - true_qd).max() < 5e-3


def test_a_steady_set_point_is_trailed_by_the_dead_time_and_the_lag(servo_task):
    times = 0.002 * np.arange(1, 1501)
    start = servo_task.plant.start
    q, qd = follow(servo_task.physics, (start + 0.7 * times[:, None])[..., None])
    trailing = np.add(SERVO["servo_delay"], SERVO["servo_lag"])
    assert q[-1, :, 0] == pytest.approx(start + 0.7 * (3 - trailing), abs=1e-9)
    assert qd[-1] == pytest.approx(0.7)
    assert np.all(q[:21, 2] == start[2])
    assert q[21, 2] > start[2]


@pytest.mark.parametrize(("delay", "steps"), [(0.0, 0), (0.01, 5), (1.0, 300)])
def test_a_servo_without_lag_repeats_its_set_points_after_the_dead_time(delay, steps):
    task = oche.Task(controller=POSITION, arm={"servo_lag": 0, "servo_delay": delay})
    offsets = np.random.default_rng(0).normal(size=(300, 3, 2))
    start = task.plant.start[:, None]
    q, _ = follow(task.physics, start + offsets)
    expected = np.pad(offsets, [(steps + 1, 0), (0, 0), (0, 0)])[:301]
    assert abs(q - start - expected).max() < 1e-9


def test_a_log_ends_at_the_release_and_both_engine_names_give_it(servo_task):
    policy = servo_task.initial_policy
    history = oche.throw(servo_task, policy, 20, engine="compiled")
    assert np.array_equal(history.miss, oche.throw(servo_task, policy, 20).miss)
    assert np.array_equal(history.q[:3], oche.throw(servo_task, policy, 3).q)
    assert not history.gain.any()
    for throw, steps in enumerate(history.steps):
        set_points, _ = desired(servo_task.physics, policy, 0.002 * np.arange(1, steps + 1))
        assert history.u[throw, :steps] == pytest.approx(set_points)
        assert not history.u[throw, steps:].any()
        assert not history.q[throw, steps + 1 :].any()
    assert history.noise[:, :50].std() == pytest.approx(2e-5, rel=4 / np.sqrt(2 * 3000))


def test_the_logged_torque_is_what_mujoco_needs_for_the_motion(servo_task):
    task = servo_task.replace(noise={"additive": 0})
    history = oche.throw(task, task.initial_policy, 30)  # so many that the log is filled in parts
    model, data = in_mujoco(task)
    for step in range(0, history.steps[0] - 1, 3):
        data.qpos[:] = history.q[0, step]
        data.qvel[:] = history.qd[0, step]
        mujoco.mj_forward(model, data)
        data.qacc[:] = (history.qd[0, step + 1] - history.qd[0, step]) / history.dt
        expected = np.zeros(3)
        mujoco.mj_rne(model, data, 1, expected)
        assert history.torque[0, step] == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_the_likelihood_ratio_agrees_with_finite_differences(massless):
    task = massless.replace(noise={"additive": 0.05, "release": 0.002})
    policy = task.initial_policy
    history = oche.throw(task, policy, 20_000)
    terms = oche.estimate(history, "surface").terms
    slopes = replayed_slopes(task, policy, 5000)
    true_terms = -2 * history.miss[:5000, None] * slopes
    truth = true_terms.mean(axis=0)
    assert z_scores(terms, truth, true_terms.std(axis=0) / np.sqrt(5000)).max() < 4
    assert z_scores(terms).max() > 20  # so that the test could tell a gradient from none


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_no_check_warns_of_a_servos_good_history(seed, massless, servo_task):
    choose = np.random.default_rng(seed).choice
    arm = {
        "servo_delay": choose([0, 0.007, 0.1]),
        "servo_lag": choose([0, 0.02, 0.25]),
        "servo_damping": choose([0.3, 3]),
    }
    noise = {"additive": choose([2e-5, 0.02]), "angle_sensor": choose([0, 1e-4])}
    task = (massless, servo_task)[seed % 2].replace(arm=arm, noise=noise)
    history = oche.throw(task, task.initial_policy, 100, seed=seed)
    assert not oche.estimate(history, "surface").doubts
    with pytest.warns(oche.OcheWarning, match="'q' is in degrees"):
        oche.estimate(replace(history, q=np.degrees(history.q)), "surface")


@pytest.mark.filterwarnings("error")
def test_a_tight_group_seen_by_noisy_sensors_does_not_look_unsigned(massless):
    noise = {"release": 0, "angle_sensor": 1e-3, "velocity_sensor": 0.02}
    task = massless.replace(noise=noise)
    history = oche.throw(task, task.initial_policy, 100)
    scatter = 1e-4 * np.random.default_rng(0).normal(size=100)
    for miss in np.geomspace(0.001, 0.03, 15)[:, None] + scatter:
        assert not find_logging_errors(replace(history, miss=miss))


def test_fitted_dynamics_refuses_a_servo_before_anything_is_written(massless, tmp_path):
    with pytest.raises(oche.OcheError, match="takes positions; use fitted-arm, or pegasus"):
        oche.estimate(oche.throw(massless, massless.initial_policy, 20), "fitted-dynamics")
    with pytest.raises(oche.OcheError, match="takes positions; use fitted-arm, or pegasus"):
        oche.train(massless, estimator="fitted_dynamics", out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_servo_learns_by_its_default_method_resumes_and_is_analysed(massless, tmp_path):
    oche.train(massless, steps=4, out=tmp_path / "run")
    result = oche.train(massless, steps=8, out=tmp_path / "run", resume=True)
    named = oche.train(massless, steps=8, estimator="pegasus", optimizer="gauss-newton")
    assert result.policy == pytest.approx(named.policy)
    score = oche.evaluate(massless, result.policy)
    assert score.rms_m < 0.01 < 0.2 < oche.evaluate(massless, massless.initial_policy).rms_m
    assert score.within_limits == 1

    analysis = oche.analyse(oche.throw(massless, massless.initial_policy, 50))
    assert list(analysis.noise_budget_m) == ["additive", "release"]
    assert "torque" not in analysis.page
    assert "limits" not in analysis.tables


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_sweep_varies_a_servo_under_its_default_method(massless):
    vary = {"arm.servo_lag": [0.02, 0.04]}
    results = oche.sweep(massless, vary, seeds=1, steps=6, progress=False).tables["results"]
    assert [row["estimator"] for row in results] == ["pegasus"] * 2
    assert all(row["rms_m"] < row["initial_rms_m"] / 10 for row in results)


@pytest.mark.long
def test_the_study_and_a_gradient_from_a_table_refuse_a_servo(tmp_path):
    config = "--config", SAMPLE / "task.toml"
    assert "takes positions" in refusal("study", "--out", tmp_path / "study", *config)
    assert not list(tmp_path.iterdir())
    (tmp_path / "log.csv").write_text("time,q_shoulder\n0,0.54\n")
    assert "shows no motor noise" in refusal("gradient", tmp_path / "log.csv", *config)


@pytest.mark.parametrize("scaled", [False, True])
def test_the_environment_of_a_servo_takes_set_points(scaled, massless):
    policy = massless.initial_policy
    history = oche.throw(massless, policy, 1, seed=3)
    environment = DartThrowEnv(massless, scaled=scaled)
    observation, _ = environment.reset(seed=3)
    for step in range(history.steps[0]):
        action = environment.pd_action(policy, observation)
        assert environment.action_space.contains(action)
        observation, _, done, _, info = environment.step(action)
        assert info["noise"] == pytest.approx(history.noise[0, step])
    assert done
    assert info["miss"] == pytest.approx(history.miss[0], abs=1e-5 if scaled else 1e-12)


@pytest.mark.parametrize(
    ("section", "key", "value", "message"),
    [
        ("controller", "interface", "velocity", "position"),
        ("controller", "rate", 0.002, "Hz"),
        ("controller", "rate", 20, "set-points for each knot"),
        ("controller", "feedback", False, "makes the knots torques"),
        ("arm", "servo_lag", 30, "milliseconds"),
        ("arm", "servo_delay", -0.01, "negative"),
        ("arm", "servo_delay", [0.01, 0.02], "one number or 3"),
        ("arm", "servo_damping", 0, "from 0.1"),
        ("noise", "additive", 3.0, "looks like N·m"),
    ],
)
def test_a_bad_servo_setting_is_refused_by_name(section, key, value, message, servo_task):
    with pytest.raises(oche.OcheError, match=f"{section}.{key}: .*{message}"):
        servo_task.replace(**{section: {key: value}})


def test_keys_of_the_other_interface_are_named_and_change_nothing(task, servo_task):
    with pytest.warns(oche.OcheWarning, match="no use is made of arm.lag, controller.kp"):
        changed = servo_task.replace(arm={"lag": 0.01}, controller={"kp": 5})
    assert changed.physics == servo_task.physics
    with pytest.warns(oche.OcheWarning, match="no use is made of arm.servo_lag"):
        assert task.replace(arm={"servo_lag": 0.1}).physics == task.physics


@pytest.mark.filterwarnings("error")
def test_a_position_task_survives_a_file_and_a_history(servo_task, tmp_path):
    task = servo_task.replace(controller={"rate": 125})
    task.save(tmp_path / "task.toml")
    assert oche.Task.load(tmp_path / "task.toml").physics == task.physics
    history = oche.throw(task, task.initial_policy, 1)
    assert oche.Task.from_text(history.task, history.urdf).physics == task.physics


@pytest.mark.filterwarnings("error")
def test_the_stored_task_and_log_of_a_robot_open_whole(massless, tmp_path):
    assert massless.controller.rate == 100
    assert massless.plant.servo.lag.tolist() == [0.05, 0.03]
    assert massless.arm.gripper_delay == 0.06
    assert massless.board.drag == 0.018
    score = oche.evaluate(massless, massless.initial_policy, 100)
    assert score.rms_m == pytest.approx(0.2420398020557718)  # as when the sample was made

    history = oche.History.load(SAMPLE / "history.npz")
    assert oche.Task.from_text(history.task, history.urdf) == massless
    assert history.release_mark == history.planned_mark == pytest.approx([0.42 - 0.06])
    assert history.sample_time[0] == pytest.approx(0.01 * np.arange(61))
    assert history.sample_q[0, 40] == pytest.approx(history.q[0, 100], abs=1e-4)
    replace(history, seed=1).save(tmp_path / "again.npz")
    assert np.array_equal(oche.History.load(tmp_path / "again.npz").sample_q, history.sample_q)


@pytest.mark.long
def test_init_takes_positions_for_a_urdf_without_masses_and_shows_no_torques(tmp_path):
    urdf = SAMPLE / "arm.urdf"
    done = oche_cli("init", "t.toml", "--urdf", urdf, "--rate", 250, cwd=tmp_path)
    assert "set-points for a servo of its own, at 250 Hz" in done.stdout
    assert not done.stderr
    assert oche.Task.load(tmp_path / "t.toml").controller.rate == 250
    evaluate = "evaluate", "--config", tmp_path / "t.toml", "--throws", 50
    assert "torque" not in oche_cli(*evaluate).stdout
    assert [joint["peak_torque"] for joint in answer(*evaluate)["joints"]] == [None, None]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--interface position", "given with --urdf"),
        ("--urdf URDF --interface torque", "use `oche init --interface position`"),
        ("--urdf URDF --interface speed", "position"),
        ("--urdf URDF --rate 0", "from 5 to 10000 Hz"),
        ("--urdf URDF --no-keep-limits", "no throw without its limits"),
    ],
)
def test_init_refuses_options_that_do_not_suit_the_robot(options, message, tmp_path):
    words = [SAMPLE / "arm.urdf" if word == "URDF" else word for word in options.split()]
    assert message in refusal("init", tmp_path / "t.toml", *words)
    assert not list(tmp_path.iterdir())
