"""Recorders' exports beside clean logs, on the MuJoCo robots of `real_robots.py`.

    recordings.py accuracy URDFS FOLDER [--kinds ...] [--plants ...]
    recordings.py speed URDFS FOLDER

`accuracy` runs ten rounds from clean logs, and ten from PlotJuggler's angles alone. In two of the
clean rounds it reads each export in place of the log, and measures how far apart the next throws
land. It also gives each recording to the wrong folders.

`speed` reads ten minutes at 1 kHz in each format, in a process of its own.
"""

import argparse
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import numpy as np
from mujoco_robot import Table, write_log
from real_robots_plants import KINDS, model_file, plant_of
from recorders import RECORDERS, RETURN, record, write_landings, write_recording

import oche
from oche.common.markdown import markdown_table
from oche.lab.collected_throws import collect_throws
from oche.lab.earlier_rounds import Round

ROUNDS = 10
COMPARED_ROUNDS = 0, 3
USUAL_KINDS = "panda", "panda-trailing", "ur5", "ur5-trailing"
WRONG_FOLDERS = {"next": "Refused by the next folder", "last": "Refused by the folder before"}
LONG_RECORDING = 600  # s
LONG_THROWS = 60


def table_of(rows):
    return markdown_table(list(rows[0]), [list(row.values()) for row in rows])


def table_in(folder):
    return Table.read(folder / "next_throw.csv")


def landing(robot, folder):
    """Where the folder's table sends the ball, without the gripper's jitter."""
    table = table_in(folder)
    departure = table.times[table.release_row] + robot.hidden.gripper_delay
    return robot.miss(departure, *robot.move(table, departure, np.inf, np.random.default_rng(0)))


def export(logs, recorder, stem, **options):
    paths = stem.with_suffix(".csv"), stem.with_suffix(".landings.csv")
    write_recording(paths[0], record(logs, **options), recorder, np.random.default_rng(0))
    write_landings(paths[1], logs)
    return paths


def next_round(folder, logs, recorder, out):
    """Calibrate from an export, or with no recorder from the clean log."""
    if recorder:
        path, landings = export(logs, recorder, out)
    else:
        path = out.with_suffix(".csv")
        landings = None
        write_log(path, logs)
    oche.calibrate([folder, path], landings=landings, out=out)
    return out


def is_refused(folder, model, stem):
    paths = stem.with_suffix(".csv"), stem.with_suffix(".landings.csv")
    try:
        collect_throws([Round.read(folder)], paths[:1], model, paths[1])
    except oche.OcheError:
        return True
    return False


def accuracy_on(plant, batch, work):
    robot = plant.robot
    first = work / "first"
    oche.calibrate(out=first, model=plant.model)
    result = {key: [] for key in WRONG_FOLDERS}
    for recorder in (None, "plotjuggler"):
        folder = before = first
        rng = np.random.default_rng(0)
        for number in range(ROUNDS // batch):
            logs = [robot.throw(table_in(folder), rng) for _ in range(batch)]
            out = next_round(folder, logs, recorder, work / f"{recorder}{number}")
            if recorder:
                result["next"] += [is_refused(out, plant.model, out)]
                if number:
                    result["last"] += [is_refused(before, plant.model, out)]
            elif number in COMPARED_ROUNDS:
                for other in RECORDERS:
                    beside = next_round(folder, logs, other, work / f"{other}-beside{number}")
                    distance = np.linalg.norm(landing(robot, beside) - landing(robot, out))
                    result[other, number] = distance
            before = folder
            folder = out
        result[recorder] = robot.true_rms(table_in(folder))
    return result


def accuracy(arguments):
    rows = []
    for name in arguments.kinds:
        kind = KINDS[name]
        task_file = model_file(kind, arguments.urdfs, arguments.folder)
        results = []
        for number in arguments.plants:
            with tempfile.TemporaryDirectory() as work:
                plant = plant_of(kind, number, task_file)
                results.append(accuracy_on(plant, kind.batch, Path(work)))
            print(name, number, results[-1], file=sys.stderr, flush=True)

        def summary(key, results=results):
            centimetres = [100 * result[key] for result in results]
            return f"{np.median(centimetres):.2f} ({max(centimetres):.2f})"

        row = {"Robot": kind.title}
        for number in COMPARED_ROUNDS:
            row |= {f"{other}, round {number + 1}": summary((other, number)) for other in RECORDERS}
        row["RMS, clean logs"] = summary(None)
        row["RMS, angles alone"] = summary("plotjuggler")
        for key, title in WRONG_FOLDERS.items():
            refusals = np.concatenate([result[key] for result in results])
            row[title] = f"{refusals.sum()} of {refusals.size}"
        rows.append(row)
    print("In cm, as medians over the plants, with the largest in brackets.\n")
    print(table_of(rows))


def timed_reading(folder, recording, landings):
    """Return the throws found, the CPU time in s, and this process's peak memory in MB."""
    earlier = Round.read(folder)
    start = time.process_time()
    batches, _ = collect_throws([earlier], [recording], earlier.model, landings)
    seconds = time.process_time() - start
    status = Path("/proc/self/status").read_text().split()
    kilobytes = int(status[status.index("VmHWM:") + 1])
    return sum(len(batch.history.steps) for batch in batches), seconds, kilobytes / 1024


def speed(arguments):
    kind = KINDS["panda"]
    plant = plant_of(kind, 0, model_file(kind, arguments.urdfs, arguments.folder))
    rows = []
    with tempfile.TemporaryDirectory() as work:
        first = Path(work) / "first"
        oche.calibrate(out=first, model=plant.model)
        table = table_in(first)
        rng = np.random.default_rng(0)
        logs = [plant.robot.throw(table, rng) for _ in range(LONG_THROWS)]
        wait = LONG_RECORDING / LONG_THROWS - RETURN - table.times[-1]
        for recorder in RECORDERS:
            paths = export(logs, recorder, Path(work) / "long", wait=wait)
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                throws, seconds, megabytes = process.submit(timed_reading, first, *paths).result()
            rows.append(
                {
                    "Recorder": recorder,
                    "File, MB": f"{paths[0].stat().st_size / 2**20:.0f}",
                    "Throws found": f"{throws} of {LONG_THROWS}",
                    "CPU, s": f"{seconds:.1f}",
                    "Peak memory, MB": f"{megabytes:.0f}",
                }
            )
            print(rows[-1], file=sys.stderr, flush=True)
    print(table_of(rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("accuracy", "speed"))
    parser.add_argument("urdfs", type=Path, help="the folder of panda.urdf and ur5.urdf")
    parser.add_argument("folder", type=Path, help="it keeps the rough models")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=USUAL_KINDS)
    parser.add_argument("--plants", nargs="+", type=int, default=range(3))
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", oche.OcheWarning)
    {"accuracy": accuracy, "speed": speed}[arguments.part](arguments)


if __name__ == "__main__":
    main()
