"""A robot's table gives the history that the simulator logged, however a lab keeps it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SENSORS, answer, refusal
from robot_log import table_of, with_idle_rows

import oche
from oche.lab.logs import checked_samples, histories_of, policy_groups
from oche.lab.misses import misses_in_log
from oche.lab.samples import read_log

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")
from_table = oche.History.from_table


def thrown(task, throws=6, policy=None, seed=3):
    return oche.throw(
        task,
        task.initial_policy if policy is None else policy,
        throws,
        seed=seed,
        engine="compiled",
    )


@pytest.fixture(scope="module")
def few(task):
    return thrown(task)


@pytest.fixture
def table(few, task):
    return table_of(few, task)


def histories_from_table(table, task):
    samples = checked_samples(read_log(table, task), task)
    misses = misses_in_log(samples.table, samples.rows, task, all_seen=True)
    return histories_of(samples, task, policy_groups(samples, task), misses)


def assert_same(found, expected, tolerance=1e-7, but=()):
    for key, value in vars(expected).items():
        if value is None or isinstance(value, str):
            assert getattr(found, key) == value
        elif key not in ("torque", "seed", *but):
            np.testing.assert_allclose(
                getattr(found, key), value, tolerance, tolerance, err_msg=key
            )


@pytest.mark.parametrize("kind", ["paper", "open loop", "sensors", "human", "panda"])
@pytest.mark.parametrize("command", ["u", "qset"])
def test_a_table_gives_the_simulators_history(kind, command):
    sections = {"open loop": {"controller": {"feedback": False}}, "sensors": {"noise": SENSORS}}
    task = oche.Task(**sections[kind]) if kind in sections else oche.Task.preset(kind)
    history = oche.throw(task, task.initial_policy, 2, seed=3)
    table = table_of(history, task, ("q", "qd", "u" if kind == "open loop" else command, "tau"))
    true_state = ("release_position", "release_velocity") if kind == "sensors" else ()
    assert_same(from_table(table, task), history, but=true_state)


def blanked(table, column, rows):
    table.loc[rows, column] = np.nan
    return table


def with_braking(table):
    table["release"] = table.miss.notna()
    later = table[table.release].assign(release=False)
    later[later.filter(regex="^(q|u|tau)").columns] = 9.0
    return pd.concat([table.assign(miss=np.nan), later.assign(time=later.time + 0.5)])


def topics(table):
    """Each kind of message on a row of its own, and the miss whenever someone measured it."""
    parts = [table.filter(regex=f"throw|time|^{channel}_") for channel in ("q", "qd", "u", "tau")]
    return pd.concat([*parts, table.dropna(subset="miss")[["throw", "miss"]]]).reset_index(
        drop=True
    )


HABITS = {
    "a running clock": lambda t: t.assign(time=t.time + 3600 + 7 * t.throw.str[1:].astype(int)),
    "numbered throws": lambda t: t.assign(throw=t.throw.str[1:].astype(float)),
    "labels on first rows": lambda t: t.assign(throw=t.throw.where(t.time == 0)),
    "the miss on every row": lambda t: t.assign(miss=t.groupby("throw").miss.transform("last")),
    "the miss by its axis": lambda t: t.rename(columns={"miss": "miss_up"}).assign(miss_right=0.01),
    "rows in any order": lambda t: t.sample(frac=1, random_state=0).sort_values(
        "throw", kind="stable"
    ),
    "sorted by time": lambda t: t.sort_values("time", kind="stable"),
    "rows twice": lambda t: pd.concat([t, t]),
    "commands at the release": lambda t: t.fillna(dict.fromkeys(t.filter(regex="^(u|tau)_"), 0.0)),
    "stated units": lambda t: t.assign(time=1000 * t.time, q_elbow=np.degrees(t.q_elbow)).rename(
        columns={"time": "Time (ms)", "q_elbow": "Q_ELBOW [°]"}
    ),
    "braking": with_braking,
    "topics": topics,
    "idle rows before the start": lambda t: with_idle_rows(t, 3, 0.002),
    "a long wait before one throw": lambda t: pd.concat(
        [with_idle_rows(t[t.throw == "t0"], 30, 0.002), t[t.throw != "t0"]]
    ),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_labs_habits_change_nothing(habit, table, task, few):
    assert_same(from_table(HABITS[habit](table), task), few, 1e-6)


def test_a_file_a_throw_with_six_decimals_and_an_epoch_clock(table, task, few, tmp_path):
    one = table[table.throw == "t2"].drop(columns="throw")
    one.assign(time=one.time + 1.8e9).to_csv(
        tmp_path / "t.csv", sep=";", decimal=",", float_format="%.6f"
    )
    found = from_table(tmp_path / "t.csv", task)
    assert found.steps == few.steps[2]
    assert found.policy == pytest.approx(few.policy, abs=1e-4)
    assert found.noise[0] == pytest.approx(few.noise[2], abs=1e-4)
    assert found.q[0] == pytest.approx(few.q[2], abs=1e-4)


def test_speeds_follow_from_clean_angles(table, task, few):
    found = from_table(table.drop(columns=table.filter(like="qd_").columns), task)
    steps = np.arange(few.qd.shape[1]) < few.steps[:, None]
    assert found.qd[steps] == pytest.approx(few.qd[steps], abs=1e-6)
    assert found.policy == pytest.approx(few.policy)
    assert found.release_velocity == pytest.approx(few.release_velocity, abs=0.02)


@pytest.mark.parametrize(("command", "share"), [("qset", 0.5), ("u", 0.1)])
def test_speeds_from_noisy_angles_beat_differences_and_come_with_a_warning(command, share):
    task = oche.Task(noise={"angle_sensor": 0.001})
    history = thrown(task)
    with pytest.warns(oche.OcheWarning, match="no speeds, and its angles are noisy"):
        found = from_table(table_of(history, task, ("q", command)), task)
    assert np.sqrt(np.mean((found.qd - history.qd) ** 2)) < share * 0.001 * np.sqrt(2) / history.dt
    assert found.policy == pytest.approx(history.policy, abs=0.01)


@pytest.mark.parametrize("command", ["u", "qset"])
@pytest.mark.parametrize("kept", ["every fifth", "at random"])
def test_a_slower_or_uneven_log_is_resampled(kept, command, task, few):
    table = table_of(few, task, ("q", "qd", command))
    step = table.groupby("throw").cumcount()
    chosen = (
        step % 5 == 0
        if kept == "every fifth"
        else np.random.default_rng(0).random(len(table)) < 0.8
    )
    found = from_table(table[chosen | (step == 0) | table.miss.notna()], task)
    assert found.policy == pytest.approx(few.policy)
    assert found.release_time == pytest.approx(few.release_time)
    assert abs(found.q - few.q).max() < 0.01
    assert np.sqrt(np.mean((found.q - few.q) ** 2)) < 1e-3


def test_a_faster_log_gives_each_steps_mean_noise(task):
    fine = task.replace(controller={"dt": 0.0005})
    history = thrown(fine, 2)
    found = from_table(table_of(history, fine), task)
    assert found.policy == pytest.approx(history.policy)
    assert found.q[:, :80] == pytest.approx(history.q[:, :320:4])
    assert found.noise[:, :80] == pytest.approx(
        history.noise[:, :320].reshape(2, 80, 4, 3).mean(axis=2)
    )


def test_a_jittery_clock_leaves_each_steps_noise_alone(table, task, few):
    inner = (table.time > 0) & (table.groupby("throw").cumcount(ascending=False) > 1)
    table.time += inner * np.random.default_rng(0).uniform(-1e-4, 1e-4, len(table))
    assert from_table(table, task).noise == pytest.approx(few.noise)


COMMANDS = {
    "set-points": ({}, ("q", "qd", "qset", "tau")),
    "torques": ({}, ("q", "qd", "u", "tau")),
    "noisy sensors": ({"noise": SENSORS}, ("q", "qd", "u", "tau")),
    "open loop": ({"controller": {"feedback": False}}, ("q", "qd", "u", "tau")),
}


@pytest.mark.parametrize("kind", COMMANDS)
def test_the_commands_tell_where_a_throw_starts(kind):
    sections, channels = COMMANDS[kind]
    task = oche.Task(**sections)
    table = table_of(thrown(task, 3), task, channels)
    clean = from_table(table, task)
    assert_same(from_table(with_idle_rows(table, 3, 0.002), task), clean, but=("torque",))

    with pytest.warns(
        oche.OcheWarning, match="had started 10 ms before this row, its first; 3 of 3 throws lack"
    ):
        late = from_table(table[table.time > 0.009], task)
    assert late.policy == pytest.approx(clean.policy)
    assert late.release_time == pytest.approx(clean.release_time)
    assert late.noise[:, 5:] == pytest.approx(clean.noise[:, 5:])
    assert not late.noise[:, :5].any()
    assert late.q == pytest.approx(clean.q, abs=0.01)
    assert late.q[:, 5:] == pytest.approx(clean.q[:, 5:])
    with pytest.raises(
        oche.OcheError, match=r"had started 20 ms before this row.*Begin each log at the start"
    ):
        from_table(table[table.time > 0.019], task)


def test_a_start_between_the_rows_of_a_slow_log_is_found(task, few):
    """The logger runs at 100 Hz, and its rows fall 4 ms before the start and 6 ms after it."""
    table = with_idle_rows(table_of(few, task, ("q", "qd", "qset")), 7, 0.002)
    found = from_table(table[((table.time / 0.002).round() % 5 == 3) | table.miss.notna()], task)
    assert found.policy == pytest.approx(few.policy)
    assert found.release_time == pytest.approx(few.release_time)
    assert abs(found.q - few.q).max() < 0.01


@pytest.mark.parametrize("channels", [("q", "qd", "qset"), ("q", "qd", "u"), ("q", "u")])
def test_jittered_stamps_and_noisy_sensors_do_not_move_the_start(channels):
    task = oche.Task(noise=SENSORS)
    table = table_of(thrown(task, 12), task, channels)
    table = table[
        table.groupby("throw").cumcount(ascending=False) != 1
    ]  # or jitter could put it after the release
    table = table.assign(
        time=table.time + np.random.default_rng(0).uniform(-6e-4, 6e-4, len(table))
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        found = np.concatenate(
            [history.release_time for history in histories_from_table(table, task)]
        )
    lengths = table.groupby("throw").time.agg(np.ptp)
    assert np.sort(found) == pytest.approx(np.sort(lengths), abs=1e-5)
    assert not any("start" in str(warning.message) for warning in said)


def test_commands_that_were_logged_after_saturation(task):
    history = thrown(task, policy=task.initial_policy * [1, 1, 1, 1, 0.2, -1, 1, 1, 1])
    table = table_of(history, task, ("q", "qd", "u"))
    assert table.u_elbow.min() < -55
    assert from_table(table.assign(u_elbow=table.u_elbow.clip(-55)), task).policy == pytest.approx(
        history.policy
    )


def test_policies_are_told_apart(task, few):
    other = thrown(task, 2, task.initial_policy + 0.02 * np.eye(9)[4], seed=4)
    table = pd.concat(
        [
            table_of(few, task),
            table_of(other, task, first=6),
            table_of(thrown(task, 1), task, first=8),
        ]
    )
    first, second = histories_from_table(table, task)
    assert len(first.steps) == 7
    assert first.policy == pytest.approx(few.policy)
    assert_same(second, other)
    with pytest.raises(oche.OcheError, match=r"throw 't6' are of another policy.*oche calibrate"):
        from_table(table, task)


SLIPS = {
    r"'time', row \d+: .*milliseconds.*'time \(ms\)'": lambda t: t.assign(time=1000 * t.time),
    r"'q_elbow', row 0: 137.5 looks like degrees": lambda t: t.assign(
        q_elbow=np.degrees(t.q_elbow)
    ),
    r"'qd_wrist', row \d+: .*degrees a second": lambda t: t.assign(qd_wrist=np.degrees(t.qd_wrist)),
    r"'qd_elbow', row \d+: the speed is -1 times": lambda t: t.assign(qd_elbow=-t.qd_elbow),
    r"'q_wrist', row 0: .*zero and sign": lambda t: t.assign(q_wrist=-t.q_wrist),
    r"'q_wrist', row 50: the angle leaps": lambda t: t.assign(
        q_wrist=t.q_wrist + 2 * np.pi * (t.index == 50)
    ),
    r"'miss', row \d+: .*centimetres": lambda t: t.assign(miss=100 * t.miss),
    r"'q_shoulder', row 50: throw 't0' has a gap of 22 ms": lambda t: t.drop(range(40, 50)),
    r"'u_elbow', row 60: throw 't0' has a gap": lambda t: blanked(t, "u_elbow", range(40, 60)),
    r"'time', row 7: a number is missing": lambda t: blanked(t, "time", 7),
    r"throw 't1' has no miss": lambda t: blanked(t, "miss", t.throw == "t1"),
    r"throw 't0' has another miss in row \d+.*label of its own": lambda t: t.replace(
        {"throw": {"t1": "t0"}}
    ),
    r"label of its own in a column 'throw'": lambda t: t.rename(columns={"throw": "trial"}),
    r"'time', row \d+: .*another sample at this time": lambda t: t.assign(time=t.time.round(2)),
    r"lasts 0.\d+ s, but .* 0.2 s": lambda t: t.assign(time=3 * t.time),
    r"no row of throw 't0' is marked": lambda t: t.assign(release=0),
    r"'release', row 0: '0.2' must be 1": lambda t: t.assign(release=0.2),
    r"lacks the column 'qd_wrist'": lambda t: t.drop(columns="qd_wrist"),
    r"lacks the column 'miss'": lambda t: t.drop(columns="miss"),
    r"lacks the commands": lambda t: t.filter(regex="^(?!u_)"),
    r"lacks the task's joints, the columns q_shoulder.*it has j_shoulder": lambda t: t.filter(
        regex="^(?!qd)"
    ).rename(columns=lambda name: name.replace("q_", "j_")),
    r"'u_elbow', row \d+: no policy of the task's controller": lambda t: t.assign(
        u_elbow=t.tau_shoulder
    ),
}


@pytest.mark.parametrize("message", SLIPS)
def test_what_is_ambiguous_is_refused_by_column_and_row(message, table, task):
    with pytest.raises(oche.OcheError, match=message):
        from_table(SLIPS[message](table), task)


def test_what_is_doubtful_gets_a_warning(table, task, few):
    with pytest.warns(oche.OcheWarning, match="check its sign"):
        from_table(table.assign(miss=-table.miss), task)
    with pytest.warns(oche.OcheWarning, match=r"no policy of the task's controller.*kp, kd"):
        from_table(table, task.replace(controller={"kd": [2.5, 1.5, 0.1]}))
    with pytest.warns(oche.OcheWarning, match="a torque every 4 ms"):
        from_table(table[(table.groupby("throw").cumcount() % 2 == 0) | table.miss.notna()], task)
    with pytest.warns(oche.OcheWarning, match="check noise.release"):
        assert np.array_equal(
            from_table(table, task.replace(noise={"release": 0})).steps, few.steps
        )


@pytest.mark.long
def test_the_gradient_of_a_table_is_that_of_its_history(task, history, tmp_path):
    task.save(tmp_path / "task.toml")
    table = table_of(history, task)
    table.to_csv(tmp_path / "log.csv", index=False)
    table.filter(regex="^(?!tau)").to_csv(tmp_path / "plain.csv", index=False)
    for estimator in ("surface", "fitted-dynamics"):
        found = answer(
            "gradient", "log.csv", "--config", "task.toml", "--estimator", estimator, cwd=tmp_path
        )
        assert found["gradient"] == pytest.approx(oche.estimate(history, estimator).gradient)
        assert not found["doubts"]
    assert "--config" in refusal("gradient", "log.csv", cwd=tmp_path)
    assert "oche calibrate" in refusal("gradient", "plain.csv", "--preset", "paper", cwd=tmp_path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.long
def test_a_damaged_table_is_read_or_refused_but_never_crashes(task, tmp_path):
    warnings.simplefilter("ignore", oche.OcheWarning)
    random = np.random.default_rng(0)
    outcomes = set()
    clean = [
        line.split(",")
        for line in table_of(thrown(task, 1), task).iloc[::-3].iloc[::-1].to_csv().splitlines()
    ]
    for _ in range(60):
        rows = [list(row) for row in clean]
        cell = random.choice(
            ["", "0", "1e300", "-1e300", "1e-300", "0.1", "x", '"', "1,5", "12:00:00"]
        )
        first, last = sorted(random.integers(len(rows) + 1, size=2))
        column = random.integers(len(rows[0]))
        kind = random.integers(4)
        for row in (rows[first : first + 1], rows[first:last], rows[1:], [])[kind]:
            row[column] = cell
        rows = rows[:first] + rows[last:] if kind == 3 else rows
        (tmp_path / "t.csv").write_text("\n".join(map(",".join, rows)))
        try:
            from_table(tmp_path / "t.csv", task).require(
                "policy", "steps", "q", "qd", "u", "miss", "dmiss_dx"
            )
            outcomes.add("read")
        except oche.OcheError as error:
            assert "t.csv" in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_a_learner_takes_a_rounded_table_of_its_policy_but_not_twice(task):
    table = table_of(thrown(task, 20), task, ("q", "u", "tau"))
    learner = oche.Learner(task.initial_policy, step_size=3e-4)
    with warnings.catch_warnings(action="ignore", category=oche.OcheWarning):
        learner.tell(
            history := from_table(table.round(dict.fromkeys(table.filter(like="q_"), 3)), task)
        )
    assert abs(history.policy - task.initial_policy).max() > 4e-5
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(oche.OcheError, match="not the one from ask"),
    ):
        learner.tell(history)


@pytest.mark.long
def test_later_releases_than_the_tasks_do_not_change_the_task(task):
    steady = task.replace(noise={"release": 0.001})
    with pytest.warns(oche.OcheWarning, match="check noise.release"):
        history = from_table(table_of(thrown(task, 20), task), steady)
    assert history.steps.max() > steady.time_steps
    assert (history.release_sigma, history.task) == (0.001, steady.portable_toml)
    with warnings.catch_warnings(action="ignore", category=oche.OcheWarning):
        assert oche.analyse(history, task=steady).tables["summary"][0]["throws"] == 20
