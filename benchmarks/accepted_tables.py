"""Print a table of docs/benchmarks.md: whether a Panda would accept the tables of `calibrate`.

Run it as `python benchmarks/accepted_tables.py [LOOPS [FIRST_SEED]]`. Each loop throws five
tables on the stand-in robot, once each, and writes a sixth. firmware.py judges all six.
"""

import json
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pybullet_data
from firmware import STEP, Cell, shares_of_limits

import oche
from oche.setup.own_arm import task_for_arm

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))

from mujoco_robot import SERVOS, Robot, Table, draw_hidden, write_log  # noqa: E402

LOOPS = 20
ROUNDS = 5
BIN_RADIUS = 0.15  # m
ROWS_A_POSE = 10  # at which collisions are looked for; the hand moves up to 3 cm between them
AFTER_THE_TABLE = 0.3  # s, for which the robot is watched while it settles


def write_model(path: Path) -> None:
    urdf = Path(pybullet_data.getDataPath(), "franka_panda", "panda.urdf")
    limits = EXAMPLES / "joint_limits.yaml"
    task_for_arm(urdf, interface="position", rate=1 / STEP, limits=limits).save(path)


def judged(table: Table, robot: Robot, ball_radius: float) -> dict[str, float]:
    """Judge the table's rows, and the motion and the ball of the robot that really plays them."""
    assert np.allclose(np.diff(table.times), STEP, rtol=0, atol=1e-9)
    hidden = robot.hidden
    departure = table.times[table.release_row] + hidden.gripper_delay
    end = table.times[-1] + AFTER_THE_TABLE
    times, angles = robot.move(table, end, departure, np.random.default_rng(0))
    cell = Cell(robot.nominal_target + hidden.target_offset, BIN_RADIUS, ball_radius)
    found = shares_of_limits(table.angles) | {
        "range": cell.room_in_ranges(table.angles),
        "set-points": cell.arm_gap(table.angles[::ROWS_A_POSE]),
        "arm": cell.arm_gap(angles[times >= 0][::ROWS_A_POSE]),
        "ball": cell.ball_gap(angles, int(abs(times - departure).argmin())),
        "miss": robot.true_rms(table),
    }
    cell.close()
    return found


def loop(model_file: Path, folder: Path, seed: int, rounds: int = ROUNDS) -> list[dict[str, float]]:
    """Judge each table of a loop. With an odd seed, the servo has no speed feed-forward."""
    model = oche.Task.load(model_file)
    hidden = draw_hidden(seed, replace(SERVOS["panda"], feed_forward=seed % 2 == 0))
    robot = Robot(model_file, model.joint_names, hidden)
    rng = np.random.default_rng(seed)
    found = []
    inputs: list[Path] = []
    for number in range(rounds + 1):
        out = folder / f"round{number}"
        start = time.process_time()
        oche.calibrate(inputs, out=out, model=None if inputs else model)
        seconds = time.process_time() - start
        table = Table.read(out / "next_throw.csv")
        found.append(judged(table, robot, model.board.ball_radius) | {"seconds": seconds})
        inputs = [out, folder / f"log{number}.csv"]
        write_log(inputs[1], [robot.throw(table, rng)])
    return found


def report(loops: list[list[dict[str, float]]]) -> None:
    def values(key: str) -> np.ndarray:
        return np.array([[table[key] for table in tables] for tables in loops])

    print("| Check | Worst table | Tables that fail |\n|---|---|---|")
    for key in ("speed", "acceleration", "jerk"):
        worst = f"{values(key).max():.1%} of the limit"
        print(f"| {key.capitalize()} | {worst} | {(values(key) > 1).sum()} |")
    print(f"| Range | {values('range').min():.4f} rad inside | {(values('range') < 0).sum()} |")
    for key, name in (("set-points", "set-points"), ("arm", "true motion"), ("ball", "true ball")):
        narrowest = f"{1000 * values(key).min():.1f} mm"
        print(f"| Gaps of the {name} | {narrowest} | {(values(key) < 0).sum()} |")
    print(f"\n{values('miss').size} tables. By round:")
    print("  balls that touch:", (values("ball") < 0).sum(axis=0))
    print("  median true RMS miss, cm:", (100 * np.median(values("miss"), axis=0)).round(1))
    print("  worst true RMS miss, cm:", (100 * values("miss").max(axis=0)).round(1))
    print("  median CPU time without imports, s:", np.median(values("seconds"), axis=0).round(1))


def main(count: int = LOOPS, first_seed: int = 0) -> None:
    warnings.simplefilter("ignore", oche.OcheWarning)
    loops = []
    with tempfile.TemporaryDirectory() as scratch:
        model_file = Path(scratch, "model.toml")
        write_model(model_file)
        for seed in range(first_seed, first_seed + count):
            loops.append(loop(model_file, Path(scratch, str(seed)), seed))
            print(json.dumps({"seed": seed, "tables": loops[-1]}), file=sys.stderr)
    report(loops)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
