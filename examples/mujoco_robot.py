"""Play a `next_throw.csv` on a robot simulated by MuJoCo, and log its throws as a lab would.

    python examples/mujoco_robot.py MODEL.toml next_throw.csv LOG.csv [--throws N] [--target X,Y,Z]

The script stands in for the real robot of docs/lab.md, and shares no code with `oche`. The task
file tells it the URDF, the target's nominal place and the gains of a torque task. What the task
file does not know is listed by `Hidden`, in mujoco_arm.py. Units are SI.
"""

import argparse
import csv
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

import mujoco
import numpy as np
import pybullet_data
from mujoco_arm import SERVOS, STEP, Hidden, Servo, build_model, gains
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

GRAVITY = np.array([0.0, 0.0, -9.81])
SETTLING_STEPS = 500  # spent at the table's first row, before the throw
LONGEST_FALL = 10.0  # s: every ball has passed a bin's rim by then
JITTER_NODES = 5  # of the Gauss–Hermite rule: exact if the miss is a quartic in the release time
NOISY_MOTIONS = 24  # give the RMS miss under torque noise to about a tenth


def draw_hidden(seed, servo=SERVOS["panda"], gripper_delays=(0.0, 0.12)) -> Hidden:
    """Draw a robot at random. Its ball lies between a tennis ball and a table-tennis ball."""
    rng = np.random.default_rng(seed)
    lightness = rng.uniform()
    tool_direction, target_direction = Rotation.random(2, rng).apply([1, 0, 0])
    return Hidden(
        servo=servo,
        mass_factors=tuple(rng.uniform(0.85, 1.25, 12)),
        dead_time=rng.uniform(0.01, 0.03),
        gripper_delay=rng.uniform(*gripper_delays),
        jitter=rng.uniform(0.002, 0.004),
        ball_mass=np.interp(lightness, [0, 1], [0.057, 0.0027]),
        drag=np.interp(lightness, [0, 1], [0.018, 0.12]),
        tool_offset=tuple(0.018 * tool_direction),
        target_offset=tuple(rng.uniform(0.02, 0.05) * target_direction),
    )


@dataclass(frozen=True)
class Table:
    """The contents of `next_throw.csv`. The set-points have the shape (rows, joints)."""

    joints: tuple[str, ...]
    times: np.ndarray
    angles: np.ndarray
    speeds: np.ndarray
    release_row: int

    @classmethod
    def from_rows(cls, rows: list[dict]) -> "Table":
        columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
        joints = tuple(name.removeprefix("qset_") for name in columns if name.startswith("qset_"))
        if not joints or any(name.startswith("u_") for name in columns):
            raise ValueError("This robot plays only tables of set-points")
        angles = np.column_stack([columns[f"qset_{name}"] for name in joints])
        speeds = np.column_stack([columns[f"qdset_{name}"] for name in joints])
        return cls(joints, columns["time"], angles, speeds, int(columns["release"].argmax()))

    @classmethod
    def read(cls, path: Path) -> "Table":
        with Path(path).open(newline="", encoding="utf-8-sig") as file:
            return cls.from_rows(list(csv.DictReader(file)))


def resample(new_times, times, values):
    """Interpolate each column linearly, and hold its first and last values."""
    return np.column_stack([np.interp(new_times, times, column) for column in values.T])


def fly(position, velocity, drag: float, aim, is_bin: bool) -> np.ndarray:
    """Return a ball's miss: to the right, and long for a bin or up for a dartboard.

    As in docs/task.md, a ball below a bin's rim is scored at its highest, and one that is slow to
    reach a dartboard after twice the time of a 45° lob. Its miss is then its whole distance.
    """

    def rates(_, state):
        velocity = state[3:]
        return np.concatenate([velocity, GRAVITY - drag * np.linalg.norm(velocity) * velocity])

    def still_to_go(_, state):
        # A ball is done with a bin once it is both below the rim and falling.
        return max(state[2], state[5]) if is_bin else -state[0]

    still_to_go.terminal = True
    longest = LONGEST_FALL if is_bin else 2 * np.sqrt(2 * aim[0] / -GRAVITY[2])
    state = np.concatenate([position - aim, velocity])
    if still_to_go(0, state) > 0:
        flight = solve_ivp(rates, (0, longest), state, events=still_to_go, rtol=1e-8, atol=1e-9)
        state = flight.y[:, -1]
    beyond, left, above = state[:3]
    direction = np.arctan2(beyond if is_bin else above, -left)
    return np.linalg.norm(state[:3]) * np.array([np.cos(direction), np.sin(direction)])


class Robot:
    """The arm of a task file, with hidden flaws. `joints` are those of the tables it will play."""

    def __init__(self, task_file: Path, joints: tuple[str, ...], hidden: Hidden):
        task = tomllib.loads(Path(task_file).read_text(encoding="utf-8-sig"))
        arm = task["arm"]
        controller = task["controller"]
        board = task["board"]
        if controller.get("interface") != "position":
            pd_law = Servo(
                kp=tuple(np.atleast_1d(controller["kp"])),
                kd=tuple(np.atleast_1d(controller["kd"])),
                cancels_gravity=arm.get("cancel_gravity", False),
                rotor_inertia=hidden.servo.rotor_inertia,
                torque_noise=hidden.torque_noise,
            )
            hidden = replace(hidden, servo=pd_law)
        if board.get("aim", "bull") != "bull":
            raise ValueError("This robot measures misses only from the target's centre")
        urdf = arm["urdf"].replace("package://pybullet_data", pybullet_data.getDataPath())
        self.hidden = hidden
        self.model = build_model(Path(task_file).parent / urdf, arm, joints, hidden)
        self.is_bin = board.get("kind") == "bin"
        self.nominal_target = np.array(
            [board["distance"], board.get("lateral", 0), board["height"]]
        )

    def controls(self, table: Table, times: np.ndarray) -> np.ndarray:
        """Return kp·qset + kd·qdset as it reaches the servos at these times."""
        servo = self.hidden.servo
        kp, kd = gains(servo, len(table.joints))
        rows = kp * table.angles + servo.feed_forward * kd * table.speeds
        sent = times - self.hidden.dead_time
        if servo.holds_rows:
            sent = table.times[np.searchsorted(table.times[1:], sent, side="right")]
        controls = resample(sent, table.times, rows)
        memory = servo.look_ahead / (servo.look_ahead + STEP)
        return rows[0] + lfilter([1 - memory], [1, -memory], controls - rows[0], axis=0)

    def move(self, table: Table, until: float, departure: float, rng) -> tuple:
        """Return the times and angles of a motion in which the ball leaves at `departure`."""
        model = self.model
        times = STEP * np.arange(-SETTLING_STEPS, until / STEP + 3)
        controls = self.controls(table, times)
        noise = rng.normal(0, self.hidden.servo.torque_noise, controls.shape)
        ball_masses = np.where(times < departure, self.hidden.ball_mass, 0)
        ball = model.body("ball").id
        data = mujoco.MjData(model)
        data.qpos = table.angles[0]
        angles = np.empty_like(controls)
        for step in range(len(times)):
            angles[step] = data.qpos
            data.ctrl = controls[step]
            data.qfrc_applied = noise[step] * data.actuator_force
            model.body_mass[ball] = ball_masses[step]
            mujoco.mj_step(model, data)
        return times, angles

    def ball_at(self, time: float, times: np.ndarray, angles: np.ndarray) -> tuple:
        """Return the ball's position and velocity, the latter by a central difference."""
        data = mujoco.MjData(self.model)
        places = []
        for pose in resample([time - STEP / 2, time + STEP / 2], times, angles):
            data.qpos = pose
            mujoco.mj_kinematics(self.model, data)
            places.append(data.body("ball").xpos.copy())
        return np.mean(places, axis=0), (places[1] - places[0]) / STEP

    def miss(self, departure: float, times, angles, target=None) -> np.ndarray:
        nominal = self.nominal_target if target is None else np.array(target)
        aim = nominal + self.hidden.target_offset
        return fly(*self.ball_at(departure, times, angles), self.hidden.drag, aim, self.is_bin)

    def throw(self, table: Table, rng, target=None) -> dict[str, np.ndarray]:
        """Play the table once, and return the columns of its log."""
        hidden = self.hidden
        departure = table.times[table.release_row] + rng.normal(hidden.gripper_delay, hidden.jitter)
        times, angles = self.move(table, max(table.times[-1], departure), departure, rng)
        sensed = rng.normal(resample(table.times, times, angles), hidden.encoder_noise)
        if hidden.servo.encoder_step:
            sensed = hidden.servo.encoder_step * np.round(sensed / hidden.servo.encoder_step)
        miss = rng.normal(self.miss(departure, times, angles, target), hidden.reading_error)

        is_release = np.arange(len(table.times)) == table.release_row
        log = {"time": table.times, "release": is_release.astype(int)}
        for joint, name in enumerate(table.joints):
            log[f"q_{name}"] = sensed[:, joint]
            log[f"qset_{name}"] = table.angles[:, joint]
        log["miss_right"] = np.where(is_release, miss[0], np.nan)
        log["miss_long" if self.is_bin else "miss_up"] = np.where(is_release, miss[1], np.nan)
        return log

    def true_rms(self, table: Table, target=None) -> float:
        """Return the RMS miss over the jitter and the torque noise, without reading errors."""
        hidden = self.hidden
        nodes, weights = np.polynomial.hermite_e.hermegauss(JITTER_NODES)
        departures = table.times[table.release_row] + hidden.gripper_delay + hidden.jitter * nodes
        rng = np.random.default_rng(0)
        mean_squares = []
        for _ in range(NOISY_MOTIONS if hidden.servo.torque_noise else 1):
            motion = self.move(table, departures[-1], np.inf, rng)
            squares = [np.sum(self.miss(time, *motion, target) ** 2) for time in departures]
            mean_squares.append(np.average(squares, weights=weights))
        return float(np.sqrt(np.mean(mean_squares)))


def measured_miss(log: dict[str, np.ndarray]) -> np.ndarray:
    return np.array([np.nansum(log[name]) for name in log if name.startswith("miss_")])


def write_log(path: Path, logs: list[dict[str, np.ndarray]]) -> None:
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["throw", *logs[0]])
        for number, log in enumerate(logs):
            for row in np.column_stack(list(log.values())).tolist():
                writer.writerow([number, *(f"{cell:.9g}".replace("nan", "") for cell in row)])


def point(text: str) -> tuple[float, float, float]:
    x, y, z = map(float, text.split(","))
    return x, y, z


def main() -> None:
    parser = argparse.ArgumentParser(description="Play a next_throw.csv on a simulated robot.")
    parser.add_argument("model", type=Path, help="the task file")
    parser.add_argument("table", type=Path, help="the next_throw.csv to play")
    parser.add_argument("log", type=Path, help="the CSV file to write")
    parser.add_argument("--throws", type=int, default=1, help="how often to play it")
    parser.add_argument("--target", type=point, metavar="X,Y,Z", help="if not the task file's")
    parser.add_argument("--servo", choices=SERVOS, default="panda", help="whose motors it has")
    arguments = parser.parse_args()
    if arguments.throws < 1:
        parser.error("--throws must be at least 1")

    table = Table.read(arguments.table)
    robot = Robot(arguments.model, table.joints, Hidden(servo=SERVOS[arguments.servo]))
    # The log's name is the seed, so that each round has new noise and can be repeated.
    rng = np.random.default_rng(list(arguments.log.name.encode()))
    logs = [robot.throw(table, rng, arguments.target) for _ in range(arguments.throws)]
    write_log(arguments.log, logs)
    misses = ", ".join(f"{100 * np.linalg.norm(measured_miss(log)):.1f}" for log in logs)
    print(f"Wrote {arguments.log}. The robot missed by {misses} cm")


if __name__ == "__main__":
    main()
