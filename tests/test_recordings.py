"""Recorders' exports, against the clean log of the same throws on the MuJoCo robot."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLES, answer, refusal
from recorded import RECORDERS, Lab, angles_only, clock_error, position_panda, record, write_log

import oche
from oche.models.tables import plain_rows
from oche.models.tables.reader import all_rows

NO_LIMITS = "ignore:controller.keep_limits is false"
pytestmark = pytest.mark.filterwarnings(NO_LIMITS)
MILLISECOND = 1e-3


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return Lab(tmp_path_factory.mktemp("lab"), position_panda(keep_limits=False))


@pytest.fixture(scope="module")
def logs(lab):
    return lab.play(lab.round0, throws=2)


@pytest.fixture(scope="module")
def landings(lab, logs):
    return lab.export(logs, "rtde", "first")[1]


@pytest.fixture(scope="module")
def clean(lab, logs):
    write_log(lab.folder / "clean.csv", logs)
    (history,) = lab.read(lab.round0, lab.folder / "clean.csv")
    return history


@pytest.fixture
def read(lab, landings, tmp_path):
    """Read a frame as a recording of the first table."""

    def histories(frame, landings=landings):
        frame.to_csv(tmp_path / "frame.csv", index=False)
        return lab.read(lab.round0, tmp_path / "frame.csv", landings)

    return histories


def assert_same_motion(history, logs, tolerance=1e-5):
    """The history holds each log's angles, all on one clock."""
    offsets = [clock_error(history, log, throw) for throw, log in enumerate(logs)]
    assert np.ptp(offsets) < 0.5 * MILLISECOND
    for throw, log in enumerate(logs):
        mark = log["time"][log["release"].argmax()]
        times = history.sample_time[throw] - history.release_mark[throw] + mark + offsets[throw]
        is_logged = (times > 0) & (times < log["time"][-1])
        logged = np.interp(times, log["time"], log["q_panda_joint4"])
        assert abs(history.sample_q[throw, :, 3] - logged)[is_logged].max() < tolerance


@pytest.mark.parametrize("recorder", RECORDERS)
def test_each_export_gives_the_throws_of_the_clean_log(lab, logs, clean, recorder):
    (history,) = lab.read(lab.round0, *lab.export(logs, recorder))
    assert history.policy == pytest.approx(clean.policy, abs=1e-4)
    assert history.miss == pytest.approx(clean.miss)
    assert history.release_mark == pytest.approx(clean.release_mark, abs=1e-4)
    assert_same_motion(history, logs, tolerance=6e-4)
    has_commands = recorder in ("rtde", "libfranka")
    assert bool(history.clock_from_angles) != has_commands
    assert abs(clock_error(history, logs[-1])) < (0.2 if has_commands else 35) * MILLISECOND


def stamped_late(frame, seed=0):
    """Stamps come late by 1 ms on average, and one sample in thirty is lost."""
    rng = np.random.default_rng(seed)
    frame = frame.assign(time=frame.time + rng.exponential(MILLISECOND, len(frame)))
    return frame[rng.uniform(size=len(frame)) > 1 / 30]


def polled(frame):
    """A recorder that is faster than the robot writes each sample four times."""
    return pd.concat(
        [frame.assign(time=frame.time + late / 1000) for late in range(4)]
    ).sort_values("time")


def in_rows_of_their_own(frame):
    joints = [name for name in frame if name != "time"]
    return pd.concat([frame[["time", name]] for name in joints]).sort_values("time", kind="stable")


HABITS = {
    "no idle rows": lambda frame: frame,
    "jitter and lost samples": stamped_late,
    "doubled rows": lambda frame: frame.loc[frame.index.repeat(2)],
    "polling": polled,
    "a clock that restarts": lambda frame: frame.assign(time=frame.time % 5),
    "microseconds since 1970": lambda frame: frame.assign(time=1e6 * (frame.time + 1.7e9)),
    "latest first": lambda frame: frame[::-1],
    "a row for each joint": in_rows_of_their_own,
    "ending in the braking": lambda frame: frame[frame.time < 5.95],
}


@pytest.mark.long
@pytest.mark.parametrize("habit", HABITS)
def test_a_recorders_habits_change_nothing(read, logs, clean, habit):
    (history,) = read(HABITS[habit](angles_only(logs)))
    assert history.miss == pytest.approx(clean.miss)
    assert_same_motion(history, logs, tolerance=1.5e-3 if "jitter" in habit else 3e-4)


@pytest.mark.long
def test_the_names_in_each_ros_message_place_its_angles(lab, logs, landings, read):
    frame = pd.read_csv(lab.export(logs, "rostopic")[0])
    slots = ["field.name0", "field.position0", "field.name3", "field.position3"]
    swapped = frame.copy()
    swapped.loc[::2, slots] = frame.loc[::2, slots[2:] + slots[:2]].to_numpy()
    swapped["field.header.stamp"] = 0  # as some drivers leave it
    assert_same_motion(read(swapped)[0], logs, tolerance=1e-3)
    with pytest.raises(oche.OcheError, match="lacks the task's joints 'panda_joint1'; it has 'x'"):
        read(frame.assign(**{"field.name0": "x"}))


@pytest.mark.long
def test_the_sensed_angles_are_chosen_among_topics(lab, logs, read):
    frame = pd.read_csv(lab.export(logs, "plotjuggler")[0])
    wanted = frame.filter(like="position").rename(columns=lambda name: "/goal" + name[13:])
    assert_same_motion(read(pd.concat([wanted + 0.05, frame], axis=1))[0], logs, tolerance=1e-3)


@pytest.mark.long
def test_an_index_counts_the_joints_that_the_task_holds(tmp_path):
    panda = position_panda(keep_limits=False)
    thrown = [1, 3, 5]
    names = [panda.joint_names[joint] for joint in thrown]
    knots = panda.initial_policy.reshape(7, -1)[thrown]
    arm = {"joints": names, "start": panda.plant.start[thrown].tolist(), "max_speed": None}
    arm["hold"] = {n: q for n, q in zip(panda.joint_names, panda.plant.start) if n not in names}
    lab = Lab(tmp_path, panda.replace(arm=arm, controller={"initial_policy": knots.tolist()}))
    logs = lab.play(lab.round0)
    path, landings = lab.export(logs, "rtde")
    frame = pd.read_csv(path, sep=" ").filter(regex="timestamp|_q_")
    frame = frame.rename(columns=lambda name: name.translate(str.maketrans("012", "135")))
    frame.assign(actual_q_0=0.0, actual_q_2=0.0).to_csv(path, index=False)
    (history,) = lab.read(lab.round0, path, landings)
    assert abs(clock_error(history, logs[0])) < 0.2 * MILLISECOND


@pytest.mark.long
def test_commands_that_the_robot_filtered_or_never_got_leave_the_clock_to_the_angles(
    lab, logs, read
):
    frame = pd.read_csv(lab.export(logs, "rtde")[0], sep=" ")
    commands = frame.filter(like="target_q_")
    for logged in (commands.ewm(alpha=0.05).mean(), 0 * commands):
        (history,) = read(frame.assign(**logged))
        assert history.clock_from_angles


@pytest.mark.long
def test_misses_may_stand_in_a_log_without_commands(read, logs, clean):
    frames = [pd.DataFrame(log).assign(throw=label) for label, log in zip("ab", logs)]
    frame = pd.concat(frames).filter(regex="^(?!qset)")
    later = frame.assign(time=frame.time + 5 * (frame.throw == "b"))
    latest_first = later.drop(columns="throw")[::-1]
    for table in (frame, frame.drop(columns="throw"), latest_first):
        (history,) = read(table, landings=None)
        assert history.miss == pytest.approx(clean.miss)


@pytest.mark.parametrize(
    "text",
    [
        "miss_right,miss_long\nnan,nan\n0.01,-0.9\n",
        "miss_right,miss_long\n,\n0.01,-0.9\n,\n,\n",
        "throw;miss_right (cm);miss_long (cm)\n1;;\n2;1,0;-90\n",
        "no,miss_right,miss_long,note\n1,-,-,rolled away\n2,0.01,-0.9,\n",
    ],
)
def test_a_throw_whose_landing_was_not_seen_is_kept(lab, logs, text, tmp_path):
    write_log(
        tmp_path / "log.csv", [{k: v for k, v in log.items() if "miss" not in k} for log in logs]
    )
    (tmp_path / "landings.csv").write_text(text)
    unseen, seen = lab.read(lab.round0, tmp_path / "log.csv", tmp_path / "landings.csv")
    assert unseen.miss is None
    assert unseen.sample_q[0, 50, 3] == pytest.approx(logs[0]["q_panda_joint4"][51], abs=2e-3)
    assert seen.miss == pytest.approx(np.array([[0.01, -0.9]]))
    assert not np.array_equal(seen.sample_q, unseen.sample_q)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("miss_right,miss_long\n0,-1\n", r"has 1 landing, but the logs hold 2 throws: 2 in .*csv"),
        ("miss_right,miss_long\n0,-1\n0,-1\n0,-1\n", "has 3 landings, but the logs hold 2 throws"),
        ("miss_right,miss_long\n0,-1\n,-1\n", "'miss_right', row 3: a number is missing"),
        (
            "miss_right,miss_long\n50,-90\n52,-91\n",
            "landings.csv, column 'miss_right'.*centimetres",
        ),
        ("throw,miss_right,miss_long\n2,0,-1\n1,0,-1\n", "row 3: .*in the order of the logs"),
        ("miss_right\n0\n0\n", "lacks the column 'miss_long'"),
    ],
)
def test_wrong_landings_are_refused(read, logs, tmp_path, text, message):
    (tmp_path / "landings.csv").write_text(text)
    with pytest.raises(oche.OcheError, match=message):
        read(angles_only(logs), tmp_path / "landings.csv")


def scaled(frame, factor):
    angles = frame.filter(regex="q_")
    return frame.assign(**(angles.iloc[0] + factor * (angles - angles.iloc[0])))


FAULTS = {
    r"of another table than .*next_throw.csv": lambda f: scaled(f, 1.3),
    r"holds no throw of .*'q_panda_joint4' is": lambda f: f.assign(
        q_panda_joint4=-f.q_panda_joint4
    ),
    r"holds no throw .* \(deg\)": lambda f: f.assign(**np.degrees(f.filter(like="q_"))),
    r"holds no throw .* too few": lambda f: f[:3],
    r"the throw at 5.* end .* ms before the dart leaves": lambda f: f[f.time < 5.7],
    r"had started \d+ ms before this row": lambda f: f[f.time > 0.25],
    r"has a gap of 1\d\d ms": lambda f: f[~f.time.between(0.5, 0.62)],
    r"9999 is no measurement": lambda f: f.assign(
        q_panda_joint2=f.q_panda_joint2.mask(f.index == 99, 9999)
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("message", FAULTS)
def test_what_is_not_a_whole_throw_of_the_table_is_refused(read, logs, message):
    with pytest.raises(oche.OcheError, match=message):
        read(FAULTS[message](angles_only(logs)))


def test_logged_commands_show_a_table_that_is_only_slightly_different(lab, logs, read):
    frame = pd.read_csv(lab.export(logs, "rtde")[0], sep=" ").filter(regex="timestamp|_q_")
    with pytest.raises(oche.OcheError, match="its set-points differ from the table's by"):
        read(scaled(frame, 1.04))


@pytest.mark.long
def test_what_a_recording_needs_is_named(lab, logs, landings, clean, read, tmp_path):
    with pytest.raises(oche.OcheError, match=r"lacks the misses.*--landings"):
        read(angles_only(logs), landings=None)
    with pytest.raises(oche.OcheError, match="has misses of its own"):
        lab.read(lab.round0, lab.folder / "clean.csv", landings)
    with pytest.raises(oche.OcheError, match="there is no CSV log"):
        lab.read(lab.round0, [], landings)
    with pytest.raises(oche.OcheError, match="with the folder whose table was played"):
        oche.calibrate(tmp_path / "frame.csv", model=lab.model, out=tmp_path / "out")

    edited = shutil.copytree(lab.round0, tmp_path / "edited")
    table = pd.read_csv(edited / "next_throw.csv")
    table.assign(time=1.2 * table.time).to_csv(edited / "next_throw.csv", index=False)
    with pytest.raises(oche.OcheError, match="is not the table that `calibrate` wrote"):
        lab.read(edited, tmp_path / "frame.csv", landings)


@pytest.mark.long
def test_a_recording_that_is_given_twice_counts_once(lab, logs, tmp_path):
    path, landings = lab.export(logs[:1], "rostopic")
    pd.concat(2 * [pd.read_csv(landings)]).to_csv(landings, index=False)
    with pytest.warns(oche.OcheWarning, match="count once: 1 of them"):
        (history,) = lab.read(lab.round0, [path, path], landings)
    assert len(history.steps) == 1


@pytest.mark.long
@pytest.mark.parametrize("feed_forward", [False, True])
def test_rounds_from_angles_alone_keep_one_clock_and_hit(tmp_path, feed_forward):
    lab = Lab(tmp_path, position_panda(), feed_forward)
    folder = lab.round0
    offsets = []
    for number, recorder in enumerate(["plotjuggler", "rostopic", "rtde", None]):
        logs = lab.play(folder, seed=number)
        path, landings = lab.export(logs, recorder or "rtde", f"log{number}")
        if recorder is None:  # A clean log joins the folder's clock too.
            write_log(path, logs)
            landings = None
        if number:
            earlier = [tmp_path / f"log{number - 1}{end}.csv" for end in ("", "-landings")]
            with pytest.raises(oche.OcheError, match=r"of another table|holds no throw"):
                lab.read(folder, *earlier)
        out = tmp_path / f"round{number + 1}"
        oche.calibrate([folder, path], landings=landings, out=out)
        folder = out
        offsets.append(clock_error(lab.read(folder, [])[-1], logs[0]))
    assert np.ptp(offsets) < 3 * MILLISECOND  # the first throw is a very different one
    assert np.ptp(offsets[1:]) < 0.5 * MILLISECOND
    assert np.linalg.norm(lab.landing(folder)) < 0.03


@pytest.mark.long
def test_angles_alone_join_the_clock_of_a_clean_folder(tmp_path):
    lab = Lab(tmp_path, position_panda())
    write_log(tmp_path / "log0.csv", lab.play(lab.round0))
    round1 = tmp_path / "round1"
    oche.calibrate([lab.round0, tmp_path / "log0.csv"], out=round1)
    logs = lab.play(round1, seed=1)
    write_log(tmp_path / "log1.csv", logs)
    path, landings = lab.export(logs, "plotjuggler")
    oche.calibrate([round1, tmp_path / "log1.csv"], out=tmp_path / "clean")
    assert (
        answer("calibrate", round1, path, "--landings", landings, "--out", tmp_path / "a")["throws"]
        == 2
    )
    assert np.linalg.norm(lab.landing(tmp_path / "a") - lab.landing(tmp_path / "clean")) < 0.01
    assert "lacks the misses" in refusal("calibrate", round1, path, "--out", tmp_path / "b")

    first = lab.export(lab.play(lab.round0, seed=2), "rostopic")
    oche.calibrate([lab.round0, first[0]], landings=first[1], out=tmp_path / "other")
    with pytest.raises(oche.OcheError, match="their clocks differ by the servo's dead time"):
        oche.calibrate([tmp_path / "other", round1], out=tmp_path / "c")


@pytest.mark.long
def test_a_torque_task_reads_recordings_too(tmp_path):
    lab = Lab(tmp_path, oche.Task.preset("panda"))
    logs = lab.play(lab.round0, throws=3)
    (exact,) = lab.read(lab.round0, *lab.export(logs, "rtde"))
    (by_angles,) = lab.read(lab.round0, *lab.export(logs, "rostopic"))
    assert abs(clock_error(exact, logs[-1])) < 0.2 * MILLISECOND
    offsets = [clock_error(by_angles, log, throw) for throw, log in enumerate(logs)]
    assert np.ptp(offsets) < 2 * MILLISECOND
    assert 0 < offsets[0] - lab.robot.hidden.dead_time < 15 * MILLISECOND  # the robot is heavier


@pytest.mark.long
def test_a_long_file_of_plain_numbers_reads_as_any_other(lab, logs, tmp_path):
    path, landings = lab.export(logs, "rostopic")
    assert len(record(logs).times) > 1000 and path.stat().st_size > 2**18
    quoted = tmp_path / "quoted.csv"
    quoted.write_text("A title\n" + path.read_text().replace("panda_joint1", '"panda_joint1"'))
    (plain,), (by_cell,) = (lab.read(lab.round0, file, landings) for file in (path, quoted))
    assert np.array_equal(plain.sample_q, by_cell.sample_q)
    assert np.array_equal(plain.sample_time, by_cell.sample_time)


@pytest.mark.parametrize(
    ("most_rows", "cell", "message"),
    [(9000, "0.5", "more than the limit of 9,000 rows"), (90_000, '"0.5"', "in rows 2 to")],
)
def test_a_file_that_is_too_long_is_refused_with_the_way_to_shorten_it(
    tmp_path, monkeypatch, most_rows, cell, message
):
    monkeypatch.setattr(plain_rows, "MAX_TABLE_BYTES", 100_000)
    monkeypatch.setattr(plain_rows, "MAX_LOG_ROWS", most_rows)
    path = tmp_path / "long.csv"
    path.write_text("time,x\n" + "".join(f"{row / 1000},{cell}\n" for row in range(20_000)))
    with pytest.raises(oche.OcheError, match=f"{message}.*cut it to the seconds around the throws"):
        all_rows(path, {"time": "s", "x": "m"}, is_long=True)


def test_a_stored_history_keeps_the_origin_of_its_clock():
    assert oche.History.load(SAMPLES / "recording-1.npz").clock_from_angles == 1
    assert oche.History.load(SAMPLES / "position-1" / "history.npz").clock_from_angles is None
