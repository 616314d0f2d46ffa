"""Rows of a log that are no samples: summaries, and what a logger writes without a reading."""

import numpy as np
import pandas as pd
import pytest
from helpers import SENSORS, SILENT
from robot_log import table_of

import oche
from oche.lab.samples import read_log, read_samples

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")


@pytest.fixture(scope="module")
def few(task):
    return oche.throw(task, task.initial_policy, 4, seed=3, engine="compiled")


@pytest.fixture
def table(few, task):
    return table_of(few, task)


def assert_read(table, few, task, path):
    table.to_csv(path / "log.csv", index=False)
    found = oche.History.from_table(path / "log.csv", task)
    for key in ("q", "u", "noise", "miss", "release_time"):
        assert getattr(found, key) == pytest.approx(getattr(few, key), abs=1e-4)


def summary_of(rows):
    return (
        rows.drop(columns="throw").agg(["mean", "std"]).round(5).assign(throw=["moyenne", "écart"])
    )


@pytest.mark.parametrize(
    ("where", "count"), [("at the end", 2), ("below each throw", 8), ("of the miss", 2)]
)
def test_summaries_are_left_out(where, count, table, few, task, tmp_path):
    parts = [table, summary_of(table[["throw", "miss"]] if where == "of the miss" else table)]
    if where == "below each throw":
        parts = [part for _, rows in table.groupby("throw") for part in (rows, summary_of(rows))]
    with pytest.warns(oche.OcheWarning, match="'(moyenne|écart)' is taken for") as caught:
        assert_read(pd.concat(parts), few, task, tmp_path)
    assert len(caught) == count


def test_a_timestamp_across_midnight_and_stray_quotation_marks(table, few, task, tmp_path):
    start = pd.Timestamp("2025-12-31 23:59:54.9") + pd.to_timedelta(
        5 * table.throw.str[1:].astype(int), "s"
    )
    clock = (start + pd.to_timedelta(table.time, "s")).dt.strftime("%H:%M:%S.%f")
    table = table.drop(columns="time").assign(
        timestamp=clock, note=np.where(table.index % 90 == 7, "DITTO", "")
    )
    (tmp_path / "log.csv").write_text(
        table.to_csv(index=False, na_rep=".nan").replace("DITTO", '"')
    )
    found = oche.History.from_table(tmp_path / "log.csv", task)
    assert found.q == pytest.approx(few.q, abs=1e-4)
    assert np.array_equal(found.steps, few.steps)


@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [
        ("tau_elbow", [150], -999),
        ("tau_elbow", range(150, 170), 9999),
        ("u_wrist", [150], 4321.5),
        ("qd_shoulder", [150], 812.25),
        ("q_elbow", [150, 151], 0),
        ("q_wrist", [150], -9999),
    ],
)
def test_a_lost_reading_is_refused_by_column_and_row(column, rows, value, table, task):
    table.loc[rows, column] = value
    with pytest.raises(oche.OcheError, match=f"'{column}', row 150: {value:g} is no measurement"):
        oche.History.from_table(table, task)


@pytest.mark.long
@pytest.mark.parametrize("decimals", [2, 3, 6])
@pytest.mark.parametrize("noise", [{}, SILENT, SENSORS, {"additive": 5.0, "multiplicative": 0.6}])
@pytest.mark.parametrize("scale", [1, -1])
def test_good_logs_keep_every_row(decimals, noise, scale):
    """The reversed policy drives the arm into its stops, and some angles through zero."""
    task = oche.Task(noise=noise)
    history = oche.throw(task, scale * task.initial_policy, 5, seed=decimals, engine="compiled")
    table = table_of(history, task)
    rounded = table.round(dict.fromkeys(table.filter(like="_"), decimals))
    samples = read_samples(read_log(rounded, task), task)
    assert len(samples.table) == len(table)


def test_a_sentinel_for_a_miss_is_refused_but_99_cm_is_a_miss(table, task):
    last = table.index[-1]
    with pytest.raises(oche.OcheError, match=f"'miss', row {last}: -99 is no measurement"):
        oche.History.from_table(table.assign(miss=table.miss.mask(table.index == last, -99)), task)
    table["miss_cm"] = (0 * table.pop("miss") + 1).mask(table.index == last, 99)
    with pytest.warns(oche.OcheWarning, match="from where the logged releases send"):
        assert oche.History.from_table(table, task).miss[-1] == pytest.approx(0.99)
