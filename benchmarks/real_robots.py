"""Ten throws on the MuJoCo robots of examples/, and then new targets: `calibrate` beside its peers.

    real_robots.py URDFS FOLDER [--kinds ...] [--plants ...] [--methods ...] [--tune]

URDFS holds the makers' panda.urdf, ur5.urdf and so101.urdf; their meshes are not needed. FOLDER
keeps the rough models and the finished runs, so the benchmark resumes. Plants from 1000 up are for
tuning, and plants 0 to 9 are reported.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import numpy as np
from real_robots_methods import AimAlone, Broyden, Calibrate
from real_robots_plants import KINDS, model_file, plant_of
from real_robots_report import report

import oche
from oche.common.jobs import Job, open_runner, results_of
from oche.common.markdown import markdown_table
from oche.common.statistics import geometric_mean

THROWS = 10
REPORTED_PLANTS = range(10)
TUNING_PLANTS = range(1000, 1002)
PEERS = {"broyden": Broyden, "aim-alone": AimAlone}
METHODS = "calibrate", *PEERS
SETTINGS = {
    "broyden": {"speed_share": None, "coast": 0.06, "small_miss": 0.04, "longest_step": 0.4},
    "aim-alone": {"speed_share": 0.9, "small_miss": 0.04, "longest_step": 0.4},
}
"""Chosen on the tuning plants of the position-controlled kinds."""
ALTERNATIVES = {
    "broyden": {"speed_share": (0.8,), "coast": (0.0, 0.12), "longest_step": (0.15,)},
    "aim-alone": {"speed_share": (0.8,), "small_miss": (0.025,), "longest_step": (0.15,)},
}
"""What `--tune` tries instead, one setting at a time."""


def attempt(update, method, plant, target=None):
    """Run an update, and score its proposal. After a refusal, the last table is scored again."""
    start = time.process_time()
    refusal = None
    try:
        proposal = update() or method.proposal
    except oche.OcheError as error:
        refusal = str(error)
        proposal = method.proposal
    return {
        "seconds": time.process_time() - start,
        "true_m": plant.robot.true_rms(proposal.table, target),
        "predicted_m": proposal.predicted_m,
        "warnings": proposal.warnings,
        "refusal": refusal,
    }


def run(kind, number, task_file, name, settings, with_new_targets=True):
    """Return the record of one method on one plant. All methods meet the same noise."""
    plant = plant_of(kind, number, task_file)
    with tempfile.TemporaryDirectory() as scratch:
        if name in PEERS:
            method = PEERS[name](plant.model, **settings)
        else:
            method = Calibrate(plant.model, Path(scratch))
        rounds = [{"throws": 0, **attempt(lambda: None, method, plant)}]
        for thrown in range(0, THROWS, kind.batch):
            indices = range(thrown, thrown + kind.batch)
            rngs = [np.random.default_rng([number, index]) for index in indices]
            logs = [plant.robot.throw(method.proposal.table, rng) for rng in rngs]
            score = attempt(partial(method.learn, logs), method, plant)
            rounds.append({"throws": thrown + kind.batch, **score})
        new_targets = [
            {"target": label, **attempt(partial(method.aimed_at, place), method, plant, place)}
            for label, place in plant.new_targets.items()
            if with_new_targets
        ]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # of the whole process
    return {"plant": number, "rounds": rounds, "new_targets": new_targets, "peak_mb": peak_mb}


def records_of(arguments, kind_name, plants, name, settings):
    """Return a record for each plant, from the folder if it is there."""
    kind = KINDS[kind_name]
    task_file = model_file(kind, arguments.urdfs, arguments.folder)
    label = "_".join([name, *map(str, settings.values())])
    jobs = [
        Job(
            f"{kind_name}_{number}",
            partial(run, kind, number, task_file, name, settings, not arguments.tune),
        )
        for number in plants
    ]

    def show_progress(done, total):
        print(f"{label} on {kind_name}: {done} of {total}", file=sys.stderr)

    folder = arguments.folder / (f"tuning_{label}" if arguments.tune else label)
    with open_runner(1, None) as runner:
        return results_of(jobs, folder, runner, show_progress)


def tune(arguments, name):
    """Print each setting's final miss on the tuning plants, as geometric means."""
    candidates = [SETTINGS[name]]
    for key, values in ALTERNATIVES[name].items():
        candidates += [SETTINGS[name] | {key: value} for value in values]
    rows = []
    for settings in candidates:
        by_kind = []
        for kind in arguments.kinds:
            records = records_of(arguments, kind, arguments.plants or TUNING_PLANTS, name, settings)
            by_kind.append(geometric_mean([record["rounds"][-1]["true_m"] for record in records]))
        misses = [f"{100 * miss:.1f}" for miss in (*by_kind, geometric_mean(by_kind))]
        rows.append([*settings.values(), *misses])
    print(f"{name}, in cm\n")
    print(markdown_table([*SETTINGS[name], *arguments.kinds, "all"], rows), "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("urdfs", type=Path, help="the folder of the makers' URDFs")
    parser.add_argument("folder", type=Path, help="where results are kept")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--plants", nargs="+", type=int, help="their numbers")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tune", action="store_true", help="compare the peers' settings")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", oche.OcheWarning)  # the records keep those of `calibrate`

    if arguments.tune:
        for name in PEERS:
            if name in arguments.methods:
                tune(arguments, name)
        return
    plants = arguments.plants or REPORTED_PLANTS
    results = {
        (kind, name): records_of(arguments, kind, plants, name, SETTINGS.get(name, {}))
        for kind, name in product(arguments.kinds, arguments.methods)
    }
    report(arguments.folder, results)


if __name__ == "__main__":
    main()
