"""The parts of `fitted-arm` that work from measured motions, each against a made-up truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from scipy.integrate import solve_ivp

import oche
from oche.fitted_arm.anchor import Anchor, model_states
from oche.fitted_arm.measured_motion import MeasuredMotion
from oche.fitted_arm.observed import Observed, measured_throws, observed
from oche.fitted_arm.release import DELAY, DRAG, misses_with, task_with_release
from oche.fitted_arm.release_fit import fit_release, is_clear
from oche.fitted_arm.servo_fit import fit_servo
from oche.fitted_arm.timing import timing_of
from oche.fitted_arm.tracking_fit import fit_tracking
from oche.fitted_arm.unknowns import Unknowns
from oche.simulation.controller import desired
from oche.simulation.flight import fly

TIMES = np.arange(0, 0.36, 0.002)


@pytest.fixture(scope="module")
def model():
    """The paper's arm with a servo, which lobs a ball into a bin."""
    return oche.Task(
        controller={"interface": "position"},
        noise={"release": 0.002},
        board={"kind": "bin", "distance": 2.0, "height": 0.3},
    )


def policies(model, count, seed=0):
    return model.initial_policy + np.random.default_rng(seed).normal(0, 0.05, (count, 9))


def logged(policy, q, mark, miss=None, planned=None):
    """The summary of one throw whose angles were logged at TIMES."""
    return Observed(
        policy=policy,
        release_time=np.array([mark]),
        start=q[0],
        path=np.zeros((1, 0)),
        end=np.r_[q[0], [] if miss is None else miss][None],
        mark=np.array([mark]),
        planned_mark=None if planned is None else np.array([planned]),
        motions=(MeasuredMotion.through(TIMES, q, mark),),
    )


def landing_x(task, policy, time, drag):
    """Where a ball that leaves the spline's motion at `time` falls past the rim, by SciPy."""
    position, velocity = task.chain.tip_state(*desired(task.physics, policy, np.array([time])))

    def rates(_, state):
        return np.r_[state[3:], [0, 0, -9.81] - drag * np.linalg.norm(state[3:]) * state[3:]]

    def above_rim(_, state):
        return state[2] - task.board.height

    above_rim.terminal = True
    start = np.r_[position[0], velocity[0]]
    return solve_ivp(rates, (0, 5), start, events=above_rim, rtol=1e-8).y[0, -1]


def thrown_with(model, delay, drag, offset, count=12):
    random = np.random.default_rng(1)
    batches = []
    for policy, mark in zip(policies(model, count), random.uniform(0.14, 0.18, count)):
        miss = landing_x(model, policy, mark + delay, drag) - model.board.distance - offset
        q = desired(model.physics, policy, TIMES)[0]
        batches.append(logged(policy, q, mark, [random.normal(miss, 0.005)], planned=mark))
    return batches


@settings(max_examples=8)
@given(
    rate=st.sampled_from([30, 250, 1000]),
    noise=st.sampled_from([1e-4, 1e-3]),
    seed=st.integers(0, 99),
)
def test_a_measured_motion_has_the_true_speeds_within_its_errors(rate, noise, seed):
    random = np.random.default_rng(seed)
    times = np.arange(0, 1, 1 / rate) + random.uniform(0, 0.2 / rate, rate)
    frequencies = np.array([2.0, 3.0, 5.0])
    q = random.normal(np.sin(np.outer(times, frequencies)), noise)
    motion = MeasuredMotion.through(times, q, 0.6)
    _, speeds, _ = motion.at(np.array([0.6]))[:, 0]
    errors = abs(speeds - frequencies * np.cos(0.6 * frequencies))
    assert (errors < 4 * motion.errors[1]).all()
    assert motion.errors[1].max() < 0.03  # rad/s; a plain difference at 1 kHz would err by 1.4


def test_a_changed_release_misses_as_the_changed_task_does():
    model = oche.Task.preset("human")
    change = np.array([0, 0.01, -0.02, 0.03, 0.1, 0.05, -0.04, 0.02])
    history = oche.throw(model, model.initial_policy, 3, engine="compiled")
    q, qd = (states[np.arange(3), history.steps] for states in (history.q, history.qd))
    changed = task_with_release(model, change, model.noise.release)
    expected = fly(changed.physics, q, qd).miss
    assert misses_with(model.physics, q, qd, change) == pytest.approx(expected, abs=1e-4)
    assert abs(expected - history.miss).min() > 0.01


def test_the_release_is_found_within_its_standard_errors(model):
    batches = thrown_with(model, delay=0.04, drag=0.12, offset=0.03)
    timing = timing_of(model, batches)
    fit = fit_release(model, batches, timing)
    errors = np.linalg.norm(fit.root_covariance, axis=1)
    assert (abs(fit.change - [0.04, 0, 0, 0, 0.12, 0.03, 0, 0]) <= 4 * errors).all()
    assert fit.change[DELAY] > 4 * errors[DELAY]
    assert errors[DRAG] < 0.06
    assert is_clear(fit, model, batches, timing)


def test_a_target_out_of_place_is_no_clear_change_of_the_release(model):
    batches = thrown_with(model, delay=0, drag=0, offset=0.08)
    timing = timing_of(model, batches)
    assert not is_clear(fit_release(model, batches, timing), model, batches, timing)


def test_a_mistyped_landing_hardly_moves_the_release(model):
    batches = thrown_with(model, delay=0.04, drag=0.02, offset=0)
    clean = fit_release(model, batches, timing_of(model, batches))
    batches[5].end[0, -1] += 0.5
    fit = fit_release(model, batches, timing_of(model, batches))
    assert np.flatnonzero(fit.weights < 0.05).tolist() == [5]
    assert abs(np.delete(fit.errors - clean.errors, 5)).max() < 0.005


@pytest.mark.parametrize(
    ("marks", "planned", "lateness", "are_commands"),
    [
        ([0.2, 0.14, 0.13], [0.2, 0.14, 0.13], 0, True),
        ([0.2, 0.14, 0.13], [None] * 3, 0, True),  # the logs were given without their folders
        ([0.14, 0.13, 0.13], [None, 0.13, 0.13], 0, True),
        ([0.226, 0.23, 0.234], [0.2] * 3, 0.03, False),
    ],
)
def test_marks_that_repeat_the_table_say_nothing_of_the_jitter(
    model, marks, planned, lateness, are_commands
):
    q = desired(model.physics, model.initial_policy, TIMES)[0]
    batches = [
        logged(model.initial_policy, q, mark, planned=plan) for mark, plan in zip(marks, planned)
    ]
    timing = timing_of(model, batches)
    assert timing.lateness == pytest.approx(lateness)
    assert timing.marks_are_commands == are_commands
    assert (timing.jitter == model.noise.release) == are_commands


@pytest.mark.parametrize(("delay", "lags"), [(0.01, (0.03, 0.01)), (0.0, (0.1, 0.02))])
def test_a_servo_of_two_lags_is_found(model, delay, lags):
    times = TIMES[:100]
    policy = model.initial_policy
    set_points = desired(model.physics, policy, times)[0]
    late = desired(model.physics, policy, np.maximum(times - delay, 0))[0] - set_points[0]
    servo = ([1], np.polymul([lags[0], 1], [lags[1], 1]))
    angles = np.column_stack([signal.lsim(servo, column, times)[1] for column in late.T])
    sag = 0.03
    fit = fit_servo(model, set_points[..., None], (set_points[0] - sag + angles)[..., None])
    assert fit.servo.delay + fit.servo.lag == pytest.approx(delay + sum(lags), rel=0.03)
    assert fit.rms_error < 1e-3


def test_a_dead_time_and_less_noise_are_found_in_a_torque_arm(task):
    """The plant's whole motion comes 10 ms late."""
    plant = task.replace(
        noise={"additive": [0.3, 0.18, 0.03], "multiplicative": 0.02, "release": 0}
    )
    history = oche.throw(plant, task.initial_policy, 6, engine="compiled")
    late = replace(history, q=history.q[:, np.maximum(np.arange(history.q.shape[1]) - 5, 0)])
    unknowns = Unknowns(task, fix_target=True)
    throws = measured_throws([observed(late, task)])
    assert fit_tracking(unknowns, throws).dead_time == 0  # nothing shows a gripper's command
    fit = fit_tracking(unknowns, [throw._replace(mark=0.15) for throw in throws])
    assert fit.dead_time == pytest.approx(0.01, abs=4 * fit.dead_time_error)
    assert fit.dead_time > 4 * fit.dead_time_error
    assert np.exp(fit.log_noise) < 0.5


def test_the_anchor_is_the_measured_motion_at_a_throw_and_uncertain_elsewhere(model):
    """The real arm follows its set-points exactly, while the model's trails by 20 ms."""
    thrown = policies(model, 3)
    batches = [logged(policy, desired(model.physics, policy, TIMES)[0], 0.2) for policy in thrown]
    anchor = Anchor(model.physics, measured_throws(batches), 0.2, 0.0)
    tried = np.vstack([thrown, policies(model, 1, seed=5)])
    true = np.array([desired(model.physics, policy, np.array([0.2])) for policy in tried])[:, :, 0]
    plain = model_states(model.physics, tried, np.array([0.2]))[:, :2, 0]
    errors = plain + anchor.offsets(tried)[:, :2] - true
    deviations = np.sqrt(anchor.variances(tried)[:, :2])
    assert abs(errors[:3]).max() < 0.02 * abs(plain - true).max()
    assert (abs(errors) < 4 * deviations).all()
    assert (deviations[3] > 3 * deviations[0]).all()
