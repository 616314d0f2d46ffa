"""Histories on disk, ours and other people's."""

import io
import json
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from helpers import COUPLED, SAMPLES, SENSORS

import oche

NOISE_KEYS = ["steps", "u", "noise", "du_dpi", "noise_c", "noise_sigma0"]
NEEDS = {
    "reinforce": [*NOISE_KEYS, "response"],
    "weighted-baseline": [*NOISE_KEYS, "response"],
    "surface": [*NOISE_KEYS, "response", "release_time"],
    "fitted-dynamics": [*NOISE_KEYS, "dt", "release_time", "q", "qd", "gain", "miss", "dmiss_dx"],
}


def test_a_history_reads_back_whole_and_can_be_thrown_again(history, tmp_path):
    history.save(tmp_path / "no extension")
    loaded = oche.History.load(tmp_path / "no extension")
    assert all(np.array_equal(value, getattr(loaded, key)) for key, value in vars(history).items())
    again = oche.throw(
        oche.Task.from_text(loaded.task, loaded.urdf), loaded.policy, 3, seed=loaded.seed
    )
    assert again.miss == pytest.approx(history.miss[:3], abs=1e-9)


def test_a_stored_cost_on_the_command_is_read_and_written_again(tmp_path):
    """The sample is 200 throws of examples/own_log.py, with its cost. The true gradient is −2."""
    log = oche.History.load(SAMPLES / "command-cost-1.npz")
    found = oche.estimate(log, "baseline")
    assert (abs(found.gradient + 2) < 3 * found.standard_error).all()
    log.save(tmp_path / "again.npz")
    assert np.array_equal(oche.History.load(tmp_path / "again.npz").dresponse_du, -4 * log.u)


@pytest.mark.parametrize("estimator", ["reinforce", "weighted-surface"])
def test_a_bad_dresponse_du_is_named(estimator, history):
    for bad, words in (
        (history.u[0], "shape"),
        (history.u[:, 1:], "shape"),
        (np.nan * history.u, "not finite"),
    ):
        with pytest.raises(oche.OcheError, match=f"'dresponse_du'.*{words}"):
            oche.estimate(replace(history, dresponse_du=bad), estimator)


@pytest.mark.parametrize("estimator", NEEDS)
def test_each_estimator_needs_just_its_keys_and_names_a_bad_one(estimator, history):
    arrays = {key: getattr(history, key) for key in NEEDS[estimator]}
    unneeded = {"torque": np.full(3, np.nan)}
    assert oche.estimate(oche.History(**arrays, **unneeded), estimator).gradient == pytest.approx(
        oche.estimate(history, estimator).gradient
    )
    for key, value in arrays.items():
        shorter = np.asarray(value)[..., 1:] if np.ndim(value) else [1, 2]
        for bad, words in (
            (None, "lacks the key"),
            (value * np.nan, "not finite"),
            (np.asarray(value)[None, None], "shape"),
            (shorter, "shape"),
        ):
            if (key, words) not in (("du_dpi", "shape"), ("dt", "shape")):
                with pytest.raises(oche.OcheError, match=f"'{key}'.*{words}|{words}.*'{key}'"):
                    oche.estimate(
                        oche.History(**arrays | {key: bad}), estimator, features="release-time"
                    )


def test_a_plain_savez_gives_a_gradient_without_any_engine(history, tmp_path):
    np.savez(
        tmp_path / "log.npz",
        notes=np.array([{}]),
        **{key: np.float32(getattr(history, key)) for key in NEEDS["surface"]},
    )
    script = """
import sys, oche.cli
sys.modules.update(pybullet=None, numba=None)
sys.argv[1:] = ["gradient", "log.npz", "--json"]
oche.cli.main()"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert json.loads(printed)["gradient"] == pytest.approx(
        oche.estimate(history).gradient, abs=1e-3
    )


@pytest.mark.parametrize("estimator", NEEDS)
def test_entries_after_release_are_ignored(estimator, history):
    after = (np.arange(history.q.shape[1]) > history.steps[:, None])[..., None]
    littered = replace(
        history, q=history.q + after, qd=history.qd + after, noise=history.noise + after[:, 1:]
    )
    assert oche.estimate(littered, estimator).gradient == pytest.approx(
        oche.estimate(history, estimator).gradient
    )


@pytest.mark.parametrize("estimator", NEEDS)
@pytest.mark.parametrize(
    ("key", "factor"),
    [("noise_sigma0", 0.01), ("noise_sigma0", 1 / 0.3), ("noise", 2), ("noise_c", 5)],
)
def test_a_noise_model_that_the_log_contradicts_is_doubted(estimator, key, factor, history):
    with pytest.warns(oche.OcheWarning, match="the variance of 'noise' at joint"):
        oche.estimate(replace(history, **{key: factor * getattr(history, key)}), estimator)


@pytest.mark.parametrize("factor", [-1, 0, 2])
def test_a_gain_that_the_log_contradicts_is_doubted(factor, history):
    with pytest.warns(oche.OcheWarning, match="'gain'"):
        oche.estimate(replace(history, gain=factor * history.gain), "fitted-dynamics")


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"noise": SENSORS},
        {"noise": {"multiplicative": COUPLED}},
        {"controller": {"feedback": False}},
    ],
)
def test_a_sound_log_is_not_doubted(sections):
    task = oche.Task(**sections)
    for seed in range(20):
        log = oche.throw(task, task.initial_policy, 20, seed=seed, engine="compiled")
        assert oche.estimate(log, "fitted-dynamics").doubts == ()


def test_an_empty_list_of_matrices_and_a_yes_or_no_response_are_taken(history):
    log = oche.throw(oche.Task(noise={"multiplicative": 0}), history.policy, 20, engine="compiled")
    hit = abs(log.miss) < 0.5
    assert oche.estimate(replace(log, noise_c=[], response=hit)).gradient == pytest.approx(
        oche.estimate(replace(log, response=1.0 * hit)).gradient
    )


def test_an_option_that_the_estimator_ignores_is_pointed_out(history, task):
    with pytest.warns(oche.OcheWarning, match="reinforce ignores `k2`"):
        oche.estimate(history, "reinforce", k2=5)
    with pytest.warns(
        oche.OcheWarning, match="fitted-dynamics ignores `features`, which serves surface"
    ):
        oche.train(task, features=print, steps=0)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "log.npz", u=np.array([Trap()]))
    with pytest.raises(oche.OcheError, match="'u' holds pickled"):
        oche.History.load(tmp_path / "log.npz")
    assert not (tmp_path / "sprung").exists()


def test_sizes_are_refused_before_allocating(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "boast.npz", "w") as archive:
        archive.writestr("u.npy", header.getvalue())
    with pytest.raises(oche.OcheError, match="more than the file holds"):
        oche.History.load(tmp_path / "boast.npz")
    monkeypatch.setattr("oche.models.records.archive.MAX_HISTORY_BYTES", 10**6)
    np.savez_compressed(tmp_path / "bomb.npz", u=np.zeros(10**6))
    with pytest.raises(oche.OcheError, match="unpacks to"):
        oche.History.load(tmp_path / "bomb.npz")


def test_a_newer_format_is_refused(history, tmp_path):
    replace(history, format_version=2).save(tmp_path / "log.npz")
    with pytest.raises(oche.OcheError, match="version 2, which is newer"):
        oche.History.load(tmp_path / "log.npz")


def test_all_missing_keys_are_named_at_once(history):
    with pytest.raises(oche.OcheError, match="lacks the keys 'noise', 'response', 'release_time'"):
        oche.estimate(replace(history, noise=None, response=None, release_time=None), "surface")


def test_a_nan_is_located(history):
    qd = history.qd.copy()
    qd[17, 42, 1] = qd[60, 3, 0] = np.nan
    with pytest.raises(oche.OcheError, match=r"'qd'.*not finite.*throw 17, step 42, joint 1"):
        oche.estimate(replace(history, qd=qd), "fitted-dynamics")


def test_a_misleading_suffix_is_warned_of_and_still_loads(history, tmp_path, recwarn):
    for name in ("log.npz", "log", "seed-0.5"):
        history.save(tmp_path / name)
    assert not recwarn
    with pytest.warns(oche.OcheWarning, match=r"\.npz archive, not \.csv"):
        history.save(tmp_path / "h.CSV")
    assert np.array_equal(oche.History.load(tmp_path / "h.CSV").miss, history.miss)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_text_file_is_called_what_it_is(encoding, tmp_path):
    (tmp_path / "log.csv").write_text("throw,angle (°)\n0,12.5\n", encoding)
    with pytest.raises(
        oche.OcheError, match=r"not a readable \.npz file: it holds text.*numpy\.savez"
    ):
        oche.History.load(tmp_path / "log.csv")


def test_the_miss_and_its_slope_must_agree_on_their_axes(history):
    miss = np.tile(history.miss[:, None], 2)
    slope = np.stack([history.dmiss_dx] * 2, axis=1)
    replace(history, miss=miss, dmiss_dx=slope).require("miss", "dmiss_dx", "q")
    for keys in ({"miss": miss}, {"dmiss_dx": slope}, {"miss": miss[:, :1], "dmiss_dx": slope}):
        with pytest.raises(oche.OcheError, match="has the shape"):
            replace(history, **keys).require("miss", "dmiss_dx", "q")


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(oche.OcheError, match="'response' holds Python objects"):
        oche.History(response=[1.0, None]).save(tmp_path / "log.npz")
    assert not list(tmp_path.iterdir())
