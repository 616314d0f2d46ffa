"""Whatever the readers are given, they give a result or our own error."""

import io
import re
from contextlib import suppress

import numpy as np
import pytest
from arms import PLAIN, PLAIN_TASK
from hypothesis import given, settings
from hypothesis import strategies as st

import oche
from oche.estimators import ESTIMATORS
from oche.models.task.settings import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::oche.OcheWarning", "error::RuntimeWarning")

WORDS = [
    "",
    "0",
    "-1",
    "1e-300",
    "1e5",
    "1e308",
    "nan",
    "inf",
    "0 0 0",
    "1 1 1",
    "1e6 0 0",
    "1,5",
    "é",
    "shin",
    "base",
    "fixed",
]
SCALARS = [
    "0",
    "-1",
    "1",
    "2",
    "0.01",
    "1e-300",
    "1e9",
    "nan",
    "-inf",
    "9" * 400,
    "true",
    '""',
    '"x"',
    '"\\u0000"',
    "1979-05-27",
    "{a=1}",
]
VALUES = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: st.lists(inner, max_size=4).map(lambda v: f"[{', '.join(v)}]"),
)
CUTS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.binary(max_size=4)), min_size=1, max_size=3
)


def spliced(data, cuts):
    for share, length, insert in cuts:
        at = int(share * len(data))
        data = data[:at] + insert + data[at + length :]
    return data


def use(make_task):
    with suppress(oche.OcheError):
        task = make_task()
        assert np.isfinite(oche.evaluate(task, task.initial_policy, 1).rms_m)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@pytest.fixture(scope="module")
def arrays():
    task = oche.Task(controller={"dt": 0.004})
    history = oche.throw(task, task.initial_policy, 6)
    present = {key: value for key, value in vars(history).items() if value is not None}
    # Throws leave these optional keys out, but a user's log may hold them.
    return present | {
        "dresponse_du": np.zeros_like(history.u),
        "context": history.release_time,
        "response_scale": 1.0,
    }


@settings(max_examples=400)
@given(
    st.dictionaries(
        st.sampled_from(list(re.finditer(r'"[^"]*"', PLAIN))),
        st.sampled_from(WORDS),
        min_size=1,
        max_size=3,
    )
)
@pytest.mark.long
def test_urdf_attributes(changes):
    text = PLAIN
    for place in sorted(changes, key=lambda match: -match.start()):
        text = f'{text[: place.start()]}"{changes[place]}"{text[place.end() :]}'
    use(lambda: oche.Task.from_text(PLAIN_TASK, text))


@pytest.mark.long
@settings(max_examples=400)
@given(
    st.dictionaries(
        st.sampled_from([*KEYS, "format_version", "noise"]), VALUES, min_size=1, max_size=3
    )
)
def test_task_values(folder, values):
    (folder / "task.toml").write_text(
        "\n".join(f"{key} = {value}" for key, value in values.items())
    )
    use(lambda: oche.Task.load(folder / "task.toml"))


@settings(max_examples=300)
@given(CUTS, st.sampled_from(["task.toml", "arm.urdf"]))
@pytest.mark.long
def test_task_and_urdf_bytes(folder, task, cuts, victim):
    for name, text in (("task.toml", task.portable_toml), ("arm.urdf", task.urdf)):
        (folder / name).write_bytes(spliced(text.encode(), cuts if name == victim else []))
    use(lambda: oche.Task.load(folder / "task.toml"))


def estimate_all(path):
    for estimator in ESTIMATORS:
        with suppress(oche.OcheError):
            result = oche.estimate(oche.History.load(path), estimator, features="noise-sum")
            assert np.isfinite([result.gradient, result.standard_error]).all()


SPOILERS = [
    lambda a: a * 0,
    lambda a: -a,
    lambda a: a * 1e200,
    lambda a: a * 1e-200,
    lambda a: a + 1j,
    lambda a: a > 0,
    lambda a: a[None],
    lambda a: a.ravel()[:0],
    lambda a: a.T,
    lambda a: a.astype(str),
    lambda a: a.astype(bytes),
    lambda a: a.astype("datetime64[s]"),
    lambda a: np.zeros(a.shape, [("x", float)]),
    lambda a: a.astype(np.uint8),
]


@pytest.mark.long
@settings(max_examples=400)
@given(data=st.data())
def test_history_values(folder, arrays, data):
    spoilt = dict(arrays)
    for key in data.draw(
        st.sets(
            st.sampled_from([k for k in arrays if k not in ("task", "urdf")]),
            min_size=1,
            max_size=2,
        )
    ):
        with np.errstate(all="ignore"):
            spoilt[key] = data.draw(st.sampled_from(SPOILERS))(np.asarray(arrays[key]))
    np.savez(folder / "log.npz", **spoilt)
    estimate_all(folder / "log.npz")


@pytest.mark.long
@settings(max_examples=300)
@given(CUTS, st.sampled_from([np.savez, np.savez_compressed]))
def test_history_bytes(folder, cuts, save):
    cannon = oche.Cannon()
    buffer = io.BytesIO()
    save(
        buffer,
        **{
            k: v
            for k, v in vars(oche.throw(cannon, cannon.initial_policy, 6)).items()
            if v is not None
        },
    )
    (folder / "log.npz").write_bytes(
        spliced(buffer.getvalue(), [(at, len(new), new) for at, _, new in cuts])
    )
    estimate_all(folder / "log.npz")
