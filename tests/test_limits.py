"""`keep_limits`: the limits hold or training is refused, and learning goes on along them."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from arms import joint, link
from helpers import BEST, ROOT, answer, refusal
from scipy.optimize import minimize

import oche
from oche.lab.next_throw import next_throw
from oche.optimise.constraints import Constraints
from oche.optimise.feasible import first_policy, scaled_projection
from oche.optimise.motions import Throw
from oche.optimise.projection import least_distance
from oche.optimise.trust_region import damped_step
from oche.setup.own_arm import task_for_arm
from oche.simulation.engines.bullet import BulletArm, pybullet

pytestmark = pytest.mark.filterwarnings("ignore::oche.OcheWarning")
SOFT = np.array([[-1, 0.5], [1, 1.5]])
KEPT = {"keep_limits": True}


def soft_limits(lower, upper):
    limits = f'soft_lower_limit="{lower}" soft_upper_limit="{upper}"'
    return f'<safety_controller {limits} k_velocity="20"/>'


def robot(*parts):
    return f'<robot name="arm"><link name="base"/>{"".join(parts)}<link name="tool"/></robot>'


SOFT_ARM = robot(
    joint("shoulder", "base", "upper", limit="-2 2 80 6", extra=soft_limits(-1, 1)),
    link("upper", 2, 0.3),
    joint("elbow", "upper", "lower", 0.3, limit="0 2.6 50 6", extra=soft_limits(0.5, 1.5)),
    link("lower", 1, 0.35),
    joint("mount", "lower", "tool", 0.35, kind="fixed"),
)


def small_arm(size, speed):
    """Four light joints with placeholder torques, as on a desk."""
    limit = f"-1.8 1.8 {40 * size} {speed}"
    return robot(
        joint("pan", "base", "turret", axis="0 0 1", limit=limit),
        link("turret", size, size / 3),
        joint("lift", "turret", "upper", size / 3, limit=limit),
        link("upper", size, size),
        joint("elbow", "upper", "lower", size, limit=limit),
        link("lower", size / 2, size),
        joint("wrist", "lower", "hand", size, limit=limit),
        link("hand", size / 3, size / 2),
        joint("mount", "hand", "tool", size / 2, kind="fixed"),
    )


def set_up(folder, urdf):
    (folder / "arm.urdf").write_text(urdf)
    return task_for_arm(folder / "arm.urdf", keep_limits=True)


def share_within(task, policy, ranges=None):
    """Of 400 held-out throws, counted from their log."""
    log = oche.throw(task, policy, 400, seed=31, engine="compiled")
    lower, upper = (task.chain.lower, task.chain.upper) if ranges is None else ranges
    kept = []
    for q, qd, asked, steps in zip(log.q, log.qd, log.u + log.noise, log.steps):
        holding = task.arm.cancel_gravity * task.chain.gravity_torque(q[:steps])
        torque = np.maximum(abs(asked[:steps]), abs(asked[:steps] + holding))
        in_range = (lower <= q[: steps + 1]).all() and (q[: steps + 1] <= upper).all()
        kept.append(
            in_range
            and (abs(qd) <= task.plant.max_speed).all()
            and (torque <= task.chain.effort).all()
        )
    return np.mean(kept)


def table_of(task, policy):
    return pd.DataFrame(next_throw(task.physics, policy).rows).replace("", np.nan).astype(float)


@pytest.fixture(scope="module")
def soft(tmp_path_factory):
    return set_up(tmp_path_factory.mktemp("soft"), SOFT_ARM)


@pytest.mark.long
def test_soft_limits_hold_in_training_and_in_the_table(soft, tmp_path):
    beyond = {
        "initial_policy": soft.plant.start[:, None] + [[-0.1, -0.3, -0.5], [0.1, 0.3, 0.5]],
        "duration": 0.4,
    }
    task = soft.replace(controller=beyond)
    (tmp_path / "hard.urdf").write_text(re.sub("<safety_controller.*?>", "", SOFT_ARM))
    without = task.replace(arm={"urdf": tmp_path / "hard.urdf"})
    assert share_within(without, first_policy(without.physics, task.initial_policy), SOFT) < 0.1
    for policy in oche.train(task, steps=2, engine="compiled").policies:
        assert share_within(task, policy, SOFT) >= 0.9
        set_points = table_of(task, policy).filter(like="qset").values
        assert (SOFT[0] <= set_points).all() and (set_points <= SOFT[1]).all()


@pytest.mark.long
def test_learning_settles_where_the_target_is_out_of_reach(soft):
    task = soft.replace(board={"distance": 3 * soft.board.distance})
    result = oche.train(task, steps=15, engine="compiled")
    assert oche.evaluate(task, result.policy, engine="compiled").rms_m < 1.2 * min(
        step.rms_m for step in result.curve
    )


@pytest.mark.long
def test_a_start_outside_the_soft_limits_loads_and_is_refused(soft):
    task = soft.replace(arm={"start": [0, 0.2]})
    assert oche.evaluate(task, task.initial_policy, 10, engine="compiled").within_limits == 0
    with pytest.raises(
        oche.OcheError, match=r"0.2 rad, which is outside the soft range of 'elbow', 0.5 to 1.5"
    ):
        oche.train(task, steps=1, engine="compiled")


@pytest.mark.long
def test_open_loop_that_cannot_keep_a_range_is_refused(task, tmp_path):
    noisy_wrist = {"additive": [3, 1.8, 1.5]}
    oche.Task(controller=KEPT | {"feedback": False}, noise=noisy_wrist).save(tmp_path / "task.toml")
    oche.throw(task, task.initial_policy, 1, engine="compiled")  # so the command need not compile
    said = refusal("calibrate", "--config", "task.toml", "--out", "round0", cwd=tmp_path)
    assert "no policy was found that keeps the range" in said and "range of 'wrist'" in said
    assert not (tmp_path / "round0").exists()
    with pytest.raises(oche.OcheError, match="range of 'wrist'"):
        oche.train(oche.Task.load(tmp_path / "task.toml"), steps=1, engine="compiled")


@pytest.mark.parametrize(
    "controller", [{"feedback": False}, {"kp": [10, 5, 0.3], "kd": [1, 0.5, 0.02]}]
)
@pytest.mark.long
def test_open_loop_and_soft_gains_keep_the_limits_and_learn(controller):
    task = oche.Task(controller=KEPT | controller)
    result = oche.train(task, steps=6, engine="compiled")
    assert min(share_within(task, policy) for policy in result.policies) >= 0.9
    assert result.curve[-1].rms_m < 0.8 * result.curve[0].rms_m


def test_a_table_that_cannot_brake_is_refused():
    task = oche.Task(controller=KEPT | {"feedback": False})
    with pytest.raises(
        oche.OcheError, match="no braking after the next throw keeps the torque limit of"
    ):
        next_throw(task.physics, task.initial_policy)


def random_task(seed, folder):
    rng = np.random.default_rng([seed, 4])
    if seed % 2:
        task = set_up(folder, small_arm(rng.uniform(0.08, 0.4), round(rng.uniform(1.5, 5), 1)))
    else:
        arm = {
            "height": rng.uniform(1.7, 1.9),
            "mass": rng.uniform(65, 90),
            "max_speed": rng.uniform(10, 40),
        }
        task = oche.Task(arm=arm, controller=KEPT)
    softer = 10 ** rng.uniform(-1.3, 0, task.chain.joints)
    noisier = 10 ** rng.uniform(-1, 0.7)
    controller = {"kp": softer * task.control.kp, "kd": np.sqrt(softer) * task.control.kd}
    if rng.random() < 0.35:
        controller = {
            "feedback": False,
            "initial_policy": 0.05 * task.chain.effort[:, None] * rng.normal(size=(1, 3)),
        }
    return task.replace(
        arm={"lag": rng.choice([0, 0.005, 0.02])},
        controller=controller,
        noise={
            "additive": noisier * np.array(task.noise.additive),
            "multiplicative": noisier * 0.2,
        },
    )


@pytest.mark.parametrize(
    "seed", [0, 2, *(pytest.param(n, marks=pytest.mark.long) for n in (1, *range(3, 24)))]
)
def test_the_limits_hold_or_training_is_refused(seed, tmp_path):
    task = random_task(seed, tmp_path)
    try:
        learner = oche.Learner(task.initial_policy, model=task)
    except oche.OcheError as error:
        assert "controller.keep_limits: no policy was found that keeps the" in str(error)
        still = (
            task.plant.start
            if task.controller.feedback
            else task.chain.gravity_torque(task.plant.start)
        )
        noise = {
            "additive": 1.5 * np.array(task.noise.additive),
            "multiplicative": 1.5 * task.noise.multiplicative,
        }
        held = np.repeat(still * (task.controller.feedback or not task.arm.cancel_gravity), 3)
        assert share_within(task.replace(noise=noise), held) < 1  # so the refusal has a cause
        return
    for step in range(3):
        learner.tell(oche.throw(task, learner.ask(), 100, seed=step, engine="compiled"))
        assert share_within(task, learner.ask()) >= 0.9
    assert share_within(task, learner.policy) >= 0.9


@pytest.mark.long
@pytest.mark.parametrize(("size", "speed"), [(0.1, 3.1), (0.25, 1.0)])
def test_a_small_or_slow_arm_learns_along_its_limits(size, speed, tmp_path):
    task = set_up(tmp_path, small_arm(size, speed))
    result = oche.train(task, steps=15, engine="compiled")
    score = oche.evaluate(task, result.policy, engine="compiled")
    assert score.rms_m < min(0.02, 2 * min(step.rms_m for step in result.curve))
    assert share_within(task, result.policy) >= 0.9 and score.doubts == ()


@pytest.mark.parametrize("seed", range(4))
def test_a_step_along_the_limits_is_predicted_to_gain_and_keeps_its_radius(seed):
    task = oche.Task(arm={"max_speed": 9}, controller=KEPT)
    origin = first_policy(task.physics, task.initial_policy)  # which lies on a speed limit
    rng = np.random.default_rng(seed)
    jacobian = rng.normal(size=(2, 9))  # so the model is flat in seven directions
    hessian, gradient = jacobian.T @ jacobian, jacobian.T @ rng.normal(size=2)
    step = damped_step(hessian, gradient, 1e-6, 0.3, scaled_projection(task.physics), origin)
    assert gradient @ step + step @ hessian @ step / 2 < 0
    assert 0.01 < np.linalg.norm(step) < 0.38
    assert share_within(task, origin + step) >= 0.9


def test_the_jacobian_of_the_limits_counts_the_growth_of_the_noise():
    task = oche.Task(arm={"max_speed": 20}, controller=KEPT, noise={"multiplicative": 0.5})
    constraints = Constraints(Throw(task.physics))
    step = 1e-4 * np.random.default_rng(0).normal(size=9)
    change = (
        constraints.at(task.initial_policy + step).excess
        - constraints.at(task.initial_policy - step).excess
    )
    predicted = constraints.at(task.initial_policy).jacobian @ (2 * step)
    assert np.linalg.norm(change - predicted) < 0.1 * np.linalg.norm(change)


@pytest.mark.parametrize("seed", range(3))
def test_the_least_distance_agrees_with_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(900, 5))
    bounds = rows @ rng.normal(size=5) - rng.uniform(0, 3, 900)
    kept = {"type": "ineq", "fun": lambda x: rows @ x - bounds, "jac": lambda _: rows}
    expected = minimize(
        lambda x: x @ x, np.zeros(5), jac=lambda x: 2 * x, constraints=kept, tol=1e-12
    ).x
    assert least_distance(rows, bounds) == pytest.approx(expected, abs=1e-6)
    assert least_distance(np.vstack([rows, -rows]), np.r_[bounds, 1 - bounds]) is None


def test_inverse_dynamics_agrees_with_pybullet():
    task = oche.Task.preset("human")
    arm = BulletArm(task.physics)
    q, qd, qdd = np.random.default_rng(0).normal(size=(3, 7)) * [[1], [5], [20]]
    expected = pybullet.calculateInverseDynamics(
        arm.body, [*q], [*qd], [*qdd], physicsClientId=arm.client.id
    )
    assert task.chain.inverse_dynamics(q[None], qd[None], qdd[None])[0] == pytest.approx(
        expected, abs=1e-6
    )


def test_a_score_says_which_limit_a_plant_breaks_that_its_model_does_not_know():
    plant = oche.Task(controller=KEPT)
    policy = oche.train(oche.Task(), steps=5, engine="compiled").policy
    with pytest.warns(
        oche.OcheWarning, match="of the throws keep every limit; .* break the range of"
    ):
        score = oche.evaluate(plant, policy, 400, seed=31, engine="compiled")
    assert (
        score.within_limits == pytest.approx(share_within(plant, policy)) and len(score.doubts) == 1
    )


def test_training_that_ends_worse_says_so(task):
    with pytest.warns(oche.OcheWarning, match="training made the policy worse"):
        result = oche.train(task, estimator="reinforce", samples=10, steps=10, engine="compiled")
    before, after = (
        oche.evaluate(task, p, engine="compiled") for p in (task.initial_policy, result.policy)
    )
    assert result.diverged is None and after.rms_m > 1.5 * before.rms_m
    assert f"from {100 * before.rms_m:.1f} to {100 * after.rms_m:.1f} cm" in result.doubts[0]


@pytest.mark.parametrize("seed", range(5))
def test_training_that_changes_little_draws_no_warning(seed, task):
    result = oche.train(
        task,
        estimator="reinforce",
        samples=10,
        steps=2,
        step_size=1e-4,
        seed=seed,
        engine="compiled",
    )
    assert result.doubts == ()


@pytest.mark.long
def test_the_command_lists_a_worse_end_among_its_doubts(tmp_path):
    options = "--estimator", "reinforce", "--samples", 10, "--steps", 10, "--engine", "compiled"
    printed = answer("train", "--out", "run", *options, cwd=tmp_path)
    assert sum("training made the policy worse" in doubt for doubt in printed["doubts"]) == 1


def test_a_resumed_run_goes_on_from_its_stored_first_policy(tmp_path):
    """Another release may have moved the first policy into the limits differently."""
    task = oche.Task(arm={"max_speed": 9}, controller=KEPT)
    oche.train(task, steps=0, engine="compiled", out=tmp_path)
    record = json.loads((tmp_path / "checkpoint.json").read_text())
    gentle = np.repeat(task.plant.start, 3)
    record["state"]["policies"] = [gentle.tolist()]
    (tmp_path / "checkpoint.json").write_text(json.dumps(record))
    resumed = oche.train(task, steps=1, engine="compiled", out=tmp_path, resume=True)
    assert np.linalg.norm(resumed.policy - gentle) < 0.57  # one step of at most 1.25 radii
    assert resumed.curve[0].rms_m == pytest.approx(
        oche.evaluate(task, gentle, engine="compiled").rms_m, rel=0.02
    )


def test_a_stored_policy_that_breaks_the_limits_is_kept_with_a_warning(tmp_path):
    task = oche.Task(controller=KEPT)
    oche.train(task, steps=0, engine="compiled", out=tmp_path)
    record = json.loads((tmp_path / "checkpoint.json").read_text())
    record["state"]["policies"] = [BEST.tolist()]
    (tmp_path / "checkpoint.json").write_text(json.dumps(record))
    with pytest.warns(oche.OcheWarning, match="only 0% of the stored policy's throws keep every"):
        stored = oche.train(task, steps=0, engine="compiled", out=tmp_path, resume=True)
    assert np.array_equal(stored.policy, BEST)
    resumed = oche.train(task, steps=1, engine="compiled", out=tmp_path, resume=True)
    assert share_within(task, resumed.policy) >= 0.9


def test_a_start_at_the_end_of_a_range_is_named():
    task = oche.Task(arm={"start": [-0.5, 2.62, 0.6]}, controller=KEPT)
    with pytest.raises(oche.OcheError, match=r"2.62 rad, so near the end of the range of 'elbow'"):
        oche.train(task, steps=0, engine="compiled")


@pytest.fixture(scope="module")
def two_link():
    return task_for_arm(ROOT / "docs" / "two_link.urdf", keep_limits=True)


@pytest.mark.long
def test_an_arm_that_sags_long_after_its_throw_gets_no_table(two_link):
    task = two_link.replace(
        arm={"start": [1.2, 1.0], "cancel_gravity": False},
        controller={"kp": [5, 1]},
        noise={"additive": [0.2, 0.02], "multiplicative": 0.02},
    )
    with pytest.raises(oche.OcheError, match=r"no braking after the next throw keeps .*floor"):
        next_throw(task.physics, task.initial_policy)


@pytest.mark.long
def test_open_loop_brakes_sooner_to_stay_off_the_floor(two_link):
    task = two_link.replace(controller={"feedback": False, "initial_policy": np.zeros((2, 3))})
    policy = oche.train(task, steps=15, samples=30, engine="compiled").policy
    angles = table_of(task, policy).filter(like="qset").dropna().values
    assert task.chain.pose(angles).tip[:, 2].min() > 0
