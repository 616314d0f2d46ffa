"""Write a log of mujoco_robot.py again as a lab's recorder would, and its landings apart.

    python examples/recorders.py LOG.csv RECORDER RECORDING.csv LANDINGS.csv

A recording knows nothing of throws. It begins while the arm waits, goes on through the returns to
the start, and has the recorder's own headings and clock. Its columns of torques are only filler.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

EPOCH = 1_767_225_600.0  # s: ROS counts from 1970
UPTIME = 4029.5  # s: a robot's controller counts from its start
WAIT = 0.7  # s at the start pose before each throw
RETURN = 1.5  # s from the end of a throw back to the start pose
LATENESS = 0.0005  # s, the mean time until a sample gets its stamp from ROS


@dataclass(frozen=True)
class Recording:
    joints: tuple[str, ...]
    times: np.ndarray
    angles: np.ndarray
    """(samples, joints), like `set_points`."""
    set_points: np.ndarray


def record(logs: list[dict], wait: float = WAIT) -> Recording:
    """Join the logs of single throws, with a wait before each and a return between them."""
    joints = tuple(name.removeprefix("q_") for name in logs[0] if name.startswith("q_"))
    period = np.median(np.diff(logs[0]["time"]))
    share = np.linspace(0, 1, round(RETURN / period))[1:, None]
    pieces = []
    for log in logs:
        throw = np.column_stack([log[f"{kind}_{j}"] for kind in ("q", "qset") for j in joints])
        if pieces:
            end = pieces[-1][-1]
            pieces.append(end + (throw[0] - end) * (3 * share**2 - 2 * share**3))
        pieces += [np.tile(throw[0], (round(wait / period), 1)), throw]
    angles, set_points = np.hsplit(np.vstack(pieces), 2)
    return Recording(joints, period * np.arange(len(angles)), angles, set_points)


def plotjuggler(recording: Recording, rng) -> dict:
    """PlotJuggler sorts its columns by name. Each row holds one message, here of two topics."""
    stamps = EPOCH + recording.times + rng.exponential(LATENESS, len(recording.times))
    stamps = np.maximum.accumulate(stamps)  # no message overtakes another
    gripper_stamps = EPOCH + np.arange(0, recording.times[-1], 0.1) + 0.00025
    order = np.argsort(np.r_[stamps, gripper_stamps], kind="stable")
    empty = np.full(len(gripper_stamps), np.nan)
    columns = {"/gripper/width": np.r_[np.full(len(stamps), np.nan), np.full(len(empty), 0.065)]}
    for joint, angles in zip(recording.joints, recording.angles.T):
        speeds = np.gradient(angles, recording.times)
        for name, values in ("effort", speeds), ("position", angles), ("velocity", speeds):
            columns[f"/joint_states/{joint}/{name}"] = np.r_[values, empty]
    return {"__time": ("%.6f", np.r_[stamps, gripper_stamps][order])} | {
        name: ("%.9f", columns[name][order]) for name in sorted(columns)
    }


def rostopic(recording: Recording, rng) -> dict:
    """`rostopic echo -p` counts nanoseconds. Many drivers sort their joints by name."""
    count = len(recording.times)
    read = EPOCH + recording.times
    columns = {
        "%time": ("%d", 1e9 * (read + rng.exponential(LATENESS, count))),
        "field.header.seq": ("%d", np.arange(count)),
        "field.header.stamp": ("%d", 1e9 * read),
        "field.header.frame_id": ("", None),
    }
    order = np.argsort(recording.joints)
    speeds = np.gradient(recording.angles, recording.times, axis=0)
    for slot, joint in enumerate(order):
        columns[f"field.name{slot}"] = recording.joints[joint], None
    for name, values in ("position", recording.angles), ("velocity", speeds), ("effort", speeds):
        for slot, joint in enumerate(order):
            columns[f"field.{name}{slot}"] = "%.12g", values[:, joint]
    return columns


def rtde(recording: Recording, _) -> dict:
    """The RTDE recorder of Universal Robots counts the joints from the base."""
    columns = {"timestamp": ("%.6f", UPTIME + recording.times)}
    for name, angles in ("target", recording.set_points), ("actual", recording.angles):
        speeds = np.gradient(angles, recording.times, axis=0)
        for kind, values in ("q", angles), ("qd", speeds):
            columns |= {f"{name}_{kind}_{j}": ("%.16g", each) for j, each in enumerate(values.T)}
    return columns


def libfranka(recording: Recording, _) -> dict:
    """libfranka's `logToCSV` counts milliseconds, and writes six digits."""
    speeds = np.gradient(recording.angles, recording.times, axis=0)
    arrays = {
        "state.q": recording.angles,
        "state.q_d": recording.set_points,
        "state.dq": speeds,
        "state.dq_d": np.gradient(recording.set_points, recording.times, axis=0),
        "state.tau_J": speeds,
        "state.tau_ext_hat_filtered": speeds,
        "cmd.q_d": recording.set_points,
    }
    milliseconds = np.round(1000 * (UPTIME + recording.times))
    columns = {"time": ("%d", milliseconds), " success_rate": ("1", None)}
    for name, values in arrays.items():
        columns |= {f" {name}[{j}]": ("%g", each) for j, each in enumerate(values.T)}
    for name, size in ("dq_d", 7), ("O_T_EE_d", 16), ("O_dP_EE_d", 6), ("tau_J_d", 7):
        columns |= {f" cmd.{name}[{j}]": ("0", None) for j in range(size)}
    return columns


RECORDERS = {style.__name__: style for style in (plotjuggler, rostopic, rtde, libfranka)}
"""Each gives, for each heading, a format and its values, or else a fixed text and None."""


def write_recording(path: Path, recording: Recording, recorder: str, rng) -> None:
    columns = RECORDERS[recorder](recording, rng)
    separator = " " if recorder == "rtde" else ","
    line = separator.join(form for form, _ in columns.values()) + "\n"
    table = np.column_stack([values for _, values in columns.values() if values is not None])
    with Path(path).open("w", encoding="utf-8") as file:
        file.write(separator.join(columns) + "\n")
        for row in table:
            file.write((line % tuple(row.tolist())).replace("nan", ""))


def write_landings(path: Path, logs: list[dict]) -> None:
    names = [name for name in logs[0] if name.startswith("miss_")]
    misses = [[np.nansum(log[name]) for name in names] for log in logs]
    np.savetxt(path, misses, "%.9g", ",", header=",".join(names), comments="")


def read_logs(path: Path) -> list[dict]:
    table = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    throws = [table[table["throw"] == label] for label in np.unique(table["throw"])]
    return [{name: throw[name] for name in table.dtype.names} for throw in throws]


def main() -> None:
    parser = argparse.ArgumentParser(description="Turn a log into a recording and its landings.")
    parser.add_argument("log", type=Path, help="a log of mujoco_robot.py")
    parser.add_argument("recorder", choices=RECORDERS, help="whose format to write")
    parser.add_argument("recording", type=Path, help="the CSV file of angles to write")
    parser.add_argument("landings", type=Path, help="the CSV file of misses to write")
    arguments = parser.parse_args()

    logs = read_logs(arguments.log)
    write_recording(arguments.recording, record(logs), arguments.recorder, np.random.default_rng(0))
    write_landings(arguments.landings, logs)
    print(f"Wrote {arguments.recording} and {arguments.landings}")


if __name__ == "__main__":
    main()
