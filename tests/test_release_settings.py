"""Air drag, the tool's offset and the gripper's delay, against SciPy, MuJoCo and differences."""

from dataclasses import replace

import mujoco
import numpy as np
import pytest
from arms import in_mujoco, mujoco_replay, untidy_urdf, wild_task
from reference import relative_error, replayed_slopes
from scipy.integrate import solve_ivp

import oche
from oche.analysis.releases import Releases
from oche.analysis.window import hand_and_dart, path_gap, release_window, released
from oche.simulation.flight import fly, landing, longest_flight, miss_jacobian, state_after
from oche.videos.scene.arm import link_ends
from oche.videos.scene.replay import Replayer

TABLE_TENNIS = 0.12  # 1/m
TOOL = [0.03, -0.02, 0.08]  # m
BOARDS = {
    "board": {},
    "low bin": {"kind": "bin", "height": 0.2},
    "high bin": {"kind": "bin", "height": 1.8},
}


def solved(position, velocity, drag, end, events=None):
    def rates(_time, state):
        velocity = state[3:]
        return np.r_[velocity, [0, 0, -9.81] - drag * np.linalg.norm(velocity) * velocity]

    start = np.r_[position, velocity]
    tolerances = {"rtol": 1e-9, "atol": 1e-10}
    return solve_ivp(
        rates, (0, end), start, "DOP853", events=events, dense_output=True, **tolerances
    )


def true_landing(target, position, velocity):
    """The offset from the aim at which the dart is scored, and whether it arrives."""

    def short_of_target(_time, state):
        return (target.aim - state[:3]) @ target.normal

    def upward_speed(_time, state):
        return state[5]

    short_of_target.direction = -1
    short_of_target.terminal = True
    end = 6 if target.is_bin else longest_flight(target)
    flight = solved(position, velocity, target.drag, end, [short_of_target, upward_speed])
    arrives = flight.status == 1
    if arrives or not target.is_bin:
        return flight.y[:3, -1] - target.aim, arrives
    apexes = flight.y_events[1]
    return (apexes[0, :3] if len(apexes) else position) - target.aim, False


def random_releases(count, top_speed):
    rng = np.random.default_rng(0)
    speed = rng.uniform(0.3, top_speed, count)
    elevation = rng.uniform(-0.5, 1.45, count)
    sideways = rng.normal(0, 0.2, count)
    velocity = np.column_stack([speed * np.cos(elevation), sideways, speed * np.sin(elevation)])
    return np.tile([0.3, 0.0, 1.2], (count, 1)), velocity


@pytest.fixture(scope="module")
def task_with_all():
    arm = {"tool_offset": [0.02, 0.0, 0.03], "gripper_delay": 0.05}
    return oche.Task(arm=arm, board={"drag": TABLE_TENNIS, "distance": 1.8})


@pytest.mark.parametrize("board", BOARDS)
@pytest.mark.parametrize(("drag", "top_speed"), [(0.018, 8), (TABLE_TENNIS, 9), (0.5, 30)])
def test_a_landing_under_drag_is_right_to_half_a_millimetre(board, drag, top_speed):
    target = oche.Task(board=BOARDS[board] | {"drag": drag}).target
    position, velocity = random_releases(10, top_speed)
    _, arrives, offset, miss = landing(target, position, velocity)
    true_offset, truly_arrives = zip(*map(true_landing, [target] * 10, position, velocity))
    assert arrives.tolist() == list(truly_arrives)
    assert np.linalg.norm(offset - true_offset, axis=1).max() < 5e-4
    whole_distance = np.linalg.norm(offset[~arrives], axis=1)
    assert np.linalg.norm(miss[~arrives], axis=1) == pytest.approx(whole_distance)


@pytest.mark.parametrize("board", BOARDS)
def test_a_landing_depends_on_no_other_throw_and_tends_to_the_parabola(board):
    vacuum = oche.Task(board=BOARDS[board]).target
    position, velocity = random_releases(30, 12)
    drags = np.linspace(1e-12, 0.5, 30)
    velocity[-1] = np.nan  # a throw that has diverged
    together = landing(replace(vacuum, drag=drags), position, velocity)[-1]
    for throw in (0, 7, 20):
        alone = landing(replace(vacuum, drag=drags[throw]), position[throw], velocity[throw])[-1]
        assert together[throw] == pytest.approx(alone, abs=1e-10)
    assert together[0] == pytest.approx(landing(vacuum, position[0], velocity[0])[-1], abs=1e-9)


@pytest.mark.parametrize("end", [-0.3, 3.0])
def test_a_flight_runs_forwards_and_backwards(end):
    times = np.linspace(0, end, 7)
    position, velocity = np.array([[0.0, 0.1, 1.0], [4.0, 0.5, 2.0]])
    state = np.hstack(state_after(position, velocity, times, 0.3))
    assert abs(state - solved(position, velocity, 0.3, end).sol(times).T).max() < 2e-4


@pytest.mark.parametrize("board", BOARDS)
def test_the_jacobian_of_the_miss_follows_drag_and_the_tool(board):
    human = oche.Task.preset("human")
    task = human.replace(arm={"tool_offset": TOOL}, board=BOARDS[board] | {"drag": TABLE_TENNIS})
    history = oche.throw(task, task.initial_policy, 2, engine="compiled")
    throws = np.arange(2)
    q = history.q[throws, history.steps]
    qd = history.qd[throws, history.steps] * [[1.0], [0.2]]  # the second falls short
    direction = np.random.default_rng(0).normal(size=(2, task.chain.joints))

    def true_miss(throw, step):
        state = np.array([q[throw], qd[throw]]) + step * direction
        offset, arrives = true_landing(task.target, *task.chain.tip_state(*state))
        miss = task.target.axes @ offset
        return miss if arrives else miss * np.linalg.norm(offset) / np.linalg.norm(miss)

    jacobian = miss_jacobian(task.physics, fly(task.physics, q, qd))
    for throw in throws:
        slope = (true_miss(throw, 1e-4) - true_miss(throw, -1e-4)) / 2e-4
        assert relative_error(jacobian[throw] @ direction.ravel(), slope) < 2e-3


@pytest.mark.parametrize("engine", ["pybullet", pytest.param("compiled", marks=pytest.mark.long)])
def test_the_dart_leaves_from_the_tool_as_mujoco_places_it(engine):
    bare = wild_task(untidy_urdf(4, seed=1), 4)
    task = bare.replace(arm={"tool_offset": TOOL}, board={"distance": 5.0})
    history = oche.throw(task, task.initial_policy, 1, engine=engine)
    states, _, _ = mujoco_replay(bare, history, 0)
    model, data = in_mujoco(bare)
    data.qpos[:], data.qvel[:] = states[-1]
    mujoco.mj_forward(model, data)
    tip = data.body(task.chain.tip)
    point = tip.xpos + tip.xmat.reshape(3, 3) @ TOOL
    jacobian = np.zeros((3, model.nv))
    mujoco.mj_jac(model, data, jacobian, None, point, tip.id)
    base = [0, 0, task.arm.base_height]
    assert history.release_position[0] == pytest.approx(point + base, abs=1e-6)
    assert history.release_velocity[0] == pytest.approx(jacobian @ data.qvel, abs=1e-5)


@pytest.mark.parametrize("joints", [2, 7])
def test_inverse_dynamics_agrees_with_mujoco(joints):
    task = wild_task(untidy_urdf(joints, seed=2), joints).replace(arm={"tool_offset": TOOL})
    model, data = in_mujoco(task)
    q, qd, qdd = np.random.default_rng(0).normal(0, 2, (3, 5, joints))
    torques = task.chain.inverse_dynamics(q, qd, qdd)
    for torque, *state in zip(torques, q, qd, qdd):
        data.qpos[:], data.qvel[:] = state[:2]
        mujoco.mj_forward(model, data)
        data.qacc[:] = state[2]
        expected = np.zeros(joints)
        mujoco.mj_rne(model, data, 1, expected)
        assert torque == pytest.approx(expected, abs=1e-6)


def test_the_grippers_delay_changes_no_throw(task, history):
    delayed = task.replace(arm={"gripper_delay": 0.08})
    again = oche.throw(delayed, task.initial_policy, 100, seed=1, engine="compiled")
    assert np.array_equal(again.miss, history.miss)


@pytest.mark.filterwarnings("error")
def test_fitted_dynamics_follows_drag_and_the_tool_without_a_warning(task_with_all):
    policy = task_with_all.initial_policy
    history = oche.throw(task_with_all, policy, 200, engine="compiled")
    slopes = replayed_slopes(task_with_all, policy, 200)
    assert relative_error(oche.estimate(history, "fitted-dynamics").slopes, slopes) < 0.1


def test_the_environment_scores_the_same_throw(task_with_all):
    from oche.gym import DartThrowEnv

    policy = task_with_all.initial_policy
    environment = DartThrowEnv(task_with_all)
    observation, _ = environment.reset(seed=3)
    done = False
    while not done:
        action = environment.pd_action(policy, observation)
        observation, _, done, _, info = environment.step(action)
    history = oche.throw(task_with_all, policy, 1, seed=3)
    assert info["miss"] == pytest.approx(history.miss[0], abs=1e-7)


def test_a_replay_flies_under_drag_from_the_tool_of_an_unchanged_arm(task, task_with_all):
    history = oche.throw(task_with_all, task.initial_policy, 1, engine="compiled")
    replay = Replayer(task_with_all).replay(history, 0)
    times = replay.flight_times - replay.release_time
    start = history.release_position[0], history.release_velocity[0]
    path = solved(*start, TABLE_TENNIS, times[-1]).sol(times).T
    assert abs(replay.flight - path[:, :3]).max() < 1e-4
    assert replay.arrived
    assert replay.flight[-1, 2] == pytest.approx(1.73 + history.miss[0], abs=5e-4)
    heading = path[-1, 3:] / np.linalg.norm(path[-1, 3:])
    assert replay.headings[-1] == pytest.approx(heading, abs=1e-4)
    assert replay.dart(replay.release_time).position == pytest.approx(start[0])
    assert link_ends(task_with_all.chain) == pytest.approx(task.chain.spans)


@pytest.mark.parametrize("board", BOARDS)
def test_perfect_throws_under_drag_hit_the_aim(board):
    target = oche.Task(board=BOARDS[board] | {"drag": TABLE_TENNIS}).target
    position = np.array([0.3, 0.0, 1.2])
    releases = Releases(target, position[None], np.array([[4.0, 0.0, 2.0]]))
    elevations, speeds = releases.perfect_curve()
    assert np.degrees(np.ptp(elevations)) > 30
    # The flattest only grazes a high rim, which `solve_ivp` may step over.
    for elevation, speed in zip(elevations[10::25], speeds[10::25]):
        velocity = speed * np.array([np.cos(elevation), 0, np.sin(elevation)])
        offset, arrives = true_landing(target, position, velocity)
        assert arrives
        assert np.linalg.norm(offset) < 1e-3
    in_vacuum = replace(releases, target=replace(target, drag=0.0))
    assert releases.least_speed() > 1.03 * in_vacuum.least_speed()
    assert np.isnan(releases.perfect_speed(np.radians(-80)))


def test_the_window_and_the_run_back_path_follow_drag(task_with_all):
    task = task_with_all
    policy = task.initial_policy
    window = release_window(task, policy)
    flight = released(task, policy, window.late[[200]])
    offset, _ = true_landing(task.target, flight.position[0], flight.velocity[0])
    assert window.miss[200, 0] == pytest.approx(offset[2], abs=5e-4)

    on_time = released(task, policy, np.zeros(1))
    backwards = solved(on_time.position[0], on_time.velocity[0], TABLE_TENNIS, -0.06)
    hand, dart = hand_and_dart(task, policy, share=0.1)
    assert dart[0] == pytest.approx(backwards.sol(-0.02)[:3], abs=1e-7)
    curve = backwards.sol(np.linspace(-0.06, 0, 5000))[:3].T
    gaps = np.linalg.norm(hand[:, None] - curve, axis=2).min(axis=1)
    assert path_gap(task, policy) == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_an_analysis_under_drag_speaks_of_no_parabola(task_with_all):
    history = oche.throw(task_with_all, task_with_all.initial_policy, 60, engine="compiled")
    page = oche.analyse(history).page
    assert "parabola" not in page
    assert "flight path" in page
    assert "the gripper is commanded at -50 ms" in page


@pytest.mark.parametrize(
    ("section", "key", "value", "message"),
    [
        ("board", "drag", 0.55, "looks like a drag coefficient"),
        ("board", "drag", -0.01, "must not be negative"),
        ("arm", "gripper_delay", 80, "looks like milliseconds"),
        ("arm", "tool_offset", 0.1, r"must be \[x, y, z\]"),
        ("arm", "tool_offset", [0, 0.1], r"must be \[x, y, z\]"),
        ("arm", "tool_offset", [0, 0, 15], "centimetres"),
        ("arm", "tool_offset", [0, 0, np.nan], "finite"),
    ],
)
def test_a_bad_release_setting_is_refused_by_name(section, key, value, message):
    with pytest.raises(oche.OcheError, match=f"{section}.{key}: .*{message}"):
        oche.Task(**{section: {key: value}})


@pytest.mark.parametrize("offset", [TOOL, [0.02, 0.02, 0.02]])
def test_the_release_settings_survive_a_file(offset, task_with_all, tmp_path):
    task = task_with_all.replace(arm={"tool_offset": offset, "gripper_delay": -0.01})
    task.save(tmp_path / "task.toml")
    loaded = oche.Task.load(tmp_path / "task.toml")
    assert loaded.physics == task.physics != task_with_all.physics
