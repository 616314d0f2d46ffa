"""Where to aim, against known results, quadrature, and darts that are thrown and scored."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import answer, contents, refusal
from scipy import stats

import oche
from oche.analysis.aim import advice_for, warn_if_unsure
from oche.analysis.group import group_of
from oche.analysis.score_map import score_map
from oche.analysis.sources import Hits, throws_in
from oche.models.props import bed_name, beds, points_at

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")

SAMPLES = Path(__file__).parent / "samples" / "tables"
SAMPLE = SAMPLES / "hits.csv"
HITS = np.loadtxt(SAMPLE, delimiter=",", skiprows=1)[:, 1:] / 1000
CLOCKWISE = [20, 1, 18, 4, 13, 6, 10, 15, 2, 17, 3, 19, 7, 16, 8, 11, 14, 9, 12, 5]
WIRES = np.array([0, 6.35, 15.9, 99, 107, 162, 170]) / 1000
BULL = np.zeros(2)


def covariance_of(long_mm, short_mm, degrees=0):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    factor = np.array([[cos, -sin], [sin, cos]]) * [long_mm, short_mm] / 1000
    return factor @ factor.T


def integrated_score(aim, covariance):
    """Gauss–Legendre quadrature over each bed, in polar coordinates."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    density = stats.multivariate_normal(aim, covariance).pdf
    total = 0.0
    for sector, number in enumerate(CLOCKWISE):
        angle = np.radians(18 * sector + 9 * nodes)
        directions = np.column_stack([np.sin(angle), np.cos(angle)])
        scores = [50, 25, number, 3 * number, number, 2 * number]
        for inner, outer, score in zip(WIRES, WIRES[1:], scores):
            radius = (inner + outer + (outer - inner) * nodes) / 2
            values = density(radius[:, None, None] * directions)
            total += score * (radius * weights) @ values @ weights * (outer - inner) / 2
    return total * np.radians(9)


def read(source, task=None):
    """The darts that count, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", oche.OcheWarning)
        found = throws_in(source, None, task, 0)
    return found.group.members, "\n".join(str(warning.message) for warning in caught)


def columns(hits, right="right", up="up"):
    return {right: hits[:, 0], up: hits[:, 1]}


def test_the_scores_and_names_of_the_beds():
    for name, middle in beds().items():
        multiple, word = {"S": (1, "single"), "D": (2, "double"), "T": (3, "treble")}[name[0]]
        assert points_at(*middle) == multiple * int(name[1:])
        assert bed_name(*middle) == f"{word} {name[1:]}"
    assert points_at([0, 0.01, 0.05, -0.05, 0.171, 9], 0).tolist() == [50, 25, 6, 11, 0, 0]


@pytest.mark.parametrize(
    ("sigma", "aim", "score"),
    [
        (5, (0, 103), 42.9),
        (16, (-2, 106), 20.6),
        (16.4, (-35, -99), 20.3),
        (40, (-54, -69), 13.6),
        (64.6, (-31, -13), 12.2),
    ],
)
def test_the_best_aims_of_round_groups(sigma, aim, score):
    expected = score_map(covariance_of(sigma, sigma))
    assert 1000 * expected.best_aim() == pytest.approx(aim)
    assert expected.at(expected.best_aim()) == pytest.approx(score, abs=0.05)


@pytest.mark.parametrize(
    "shape", [(3, 3, 0), (12, 6, 90), (40, 10, 30), (40, 10, -30), (400, 90, 70)]
)
def test_the_map_against_quadrature_and_thrown_darts(shape):
    covariance = covariance_of(*shape)
    expected = score_map(covariance)
    offsets = np.random.default_rng(0).multivariate_normal(BULL, covariance, 50_000)
    for aim in (expected.best_aim(), BULL, np.array([0.12, -0.09])):
        assert expected.at(aim) == pytest.approx(integrated_score(aim, covariance), rel=0.01)
        scores = points_at(*(aim + offsets).T)
        assert expected.at(aim) == pytest.approx(scores.mean(), abs=4 * stats.sem(scores) + 0.2)


@pytest.mark.parametrize(("sigma", "lead"), [(16.4, 0.06), (16.9, 0)])
def test_the_exact_jump_to_the_19_comes_a_little_later_than_the_grids(sigma, lead):
    covariance = covariance_of(sigma, sigma)
    twenty = integrated_score([-0.002, 0.106], covariance)
    nineteen = integrated_score([-0.035, -0.099], covariance)
    assert twenty - nineteen == pytest.approx(lead, abs=0.005)


@pytest.mark.parametrize("shape", [(0, 0, 0), (0.3, 0.2, 40), (2, 0, 0)])
def test_a_very_tight_group_belongs_in_the_middle_of_the_treble_20(shape):
    expected = score_map(covariance_of(*shape))
    assert expected.best_aim() == pytest.approx([0, 0.103])
    assert 59.9 < expected.points.max() < 60.001


def test_a_group_along_a_line_scores_as_its_darts_do():
    expected = score_map(covariance_of(30, 0, 90))
    right, up = expected.best_aim()
    scores = points_at(right, up + 0.03 * stats.norm.ppf(np.linspace(0, 1, 20_000)[1:-1]))
    # The map widens the line to 1 mm, which costs a little beside a wire.
    assert expected.at([right, up]) == pytest.approx(scores.mean(), rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize("count", [8, 40])
def test_the_intervals_of_a_group_cover_at_their_rate(count):
    rng = np.random.default_rng(count)
    covariance = covariance_of(30, 15, 60)
    trials = 150
    covered = []
    for seed in range(trials):
        group = group_of(rng.multivariate_normal(BULL, covariance, count))
        spread = group.spread
        areas = np.linalg.det(group.plausible_covariances(200, seed))
        low, high = np.quantile(areas, [0.025, 0.975])
        covered.append(
            [
                spread.low[0] < np.sqrt(covariance[0, 0]) < spread.high[0],
                low < np.linalg.det(covariance) < high,
                not group.is_biased,
            ]
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


@pytest.mark.long
def test_the_advice_is_less_sure_with_fewer_darts():
    covariance = covariance_of(22, 14, 80)
    truth = score_map(covariance)
    hits = np.random.default_rng(1).multivariate_normal(BULL, covariance, 1000)
    few, many = (advice_for("", group_of(hits[:count]), BULL, 0) for count in (6, 1000))
    for advice in (few, many):
        assert advice.score.low < truth.at(advice.best_aim) < advice.score.high
        assert truth.points.max() - truth.at(advice.best_aim) < advice.loss + 0.01
    assert few.score.high - few.score.low > 5 * (many.score.high - many.score.low)
    assert few.loss > 5 * many.loss
    warn_if_unsure(many)
    with pytest.warns(oche.OcheWarning, match="6 darts say little"):
        warn_if_unsure(few)


@pytest.mark.long
def test_a_group_that_is_not_gaussian_draws_a_warning():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 400)
    ring = 0.02 * np.column_stack([np.cos(angle), np.sin(angle)])
    with pytest.warns(oche.OcheWarning, match="not Gaussian"):
        warn_if_unsure(advice_for("", group_of(ring), BULL, 0))


@pytest.mark.long
def test_the_command_and_its_page(tmp_path):
    printed = answer("analyse", SAMPLE, "--out", "aim", cwd=tmp_path)
    assert printed["spread_m"] == pytest.approx(HITS.std(axis=0, ddof=1))
    assert printed["bias_m"] == pytest.approx(HITS.mean(axis=0))
    exact = integrated_score(printed["best_aim_m"], np.cov(HITS.T))
    assert printed["expected_score"] == pytest.approx(exact, rel=0.01)
    assert exact > integrated_score(beds()["T20"], np.cov(HITS.T))
    assert printed["doubts"] == []

    page = (tmp_path / printed["report"]).read_text("utf-8")
    linked = set(re.findall(r"\]\((.*?)\)", page))
    assert linked == set(contents(tmp_path / "aim")) - {"analysis.md", ".lock"}
    assert "37 mm left and 106 mm down" in page
    assert "4 mm right and 13 mm down" in page
    assert "aim 41 mm left and 93 mm down" in page

    (tmp_path / "bare.csv").write_text("x,y\n12,-30\n-25,8\n4,41\n")
    assert "'x (mm)'" in refusal("analyse", "bare.csv", "--out", "other", cwd=tmp_path)
    assert not (tmp_path / "other").exists()


@pytest.mark.long
def test_hits_at_another_aim_replace_an_analysis_and_keep_the_users_files(tmp_path):
    oche.analyse(SAMPLES / "releases_clean.csv", out=tmp_path)
    task = oche.Task.preset("human").replace(board={"aim": "T19"})
    frame = pd.DataFrame(columns(HITS))
    found = oche.analyse(frame, task=task, out=tmp_path, force=True)
    assert set(contents(tmp_path)) == {".lock", "analysis.md", "aim.csv", "aim.png", "spreads.csv"}
    as_thrown = points_at(*(HITS + beds()["T19"]).T).mean()
    assert found.to_frame()["score_as_thrown"].item() == pytest.approx(as_thrown)

    frame.to_csv(tmp_path / "throws.csv")
    again = oche.analyse(tmp_path / "throws.csv", out=tmp_path, force=True)
    assert (tmp_path / "throws.csv").exists()
    assert again.best_aim_m == found.best_aim_m


@pytest.mark.long
def test_an_arm_with_two_axes_of_miss_gets_the_map_of_its_hits(history):
    task = oche.Task.preset("human")
    thrown = oche.throw(task, task.initial_policy, 60, engine="compiled")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oche.OcheWarning)  # The untrained arm throws wildly.
        found = oche.analyse(thrown)
        alone = oche.analyse(columns(thrown.miss, "right (m)", "up (m)"))
    assert found.best_aim_m == alone.best_aim_m
    assert found.expected_score == alone.expected_score
    assert "aim" in found.figures
    assert "## Where to aim" in found.page
    assert oche.analyse(history).best_aim_m is None


@pytest.mark.parametrize(
    ("right", "up", "unit"),
    [
        ("right", "up", 1),
        ("Right (mm)", "Up (mm)", 0.001),
        ("x_cm", "y_cm", 0.01),
        ("X [inches]", "Y [inches]", 0.0254),
        ("miss_right_m", "miss_up_m", 1),
    ],
)
def test_names_and_units_in_a_frame_and_in_a_spreadsheets_file(right, up, unit, tmp_path):
    frame = pd.DataFrame(columns(HITS / unit, right, up)).assign(player="Zoë", score=20)
    path = tmp_path / "hits.csv"
    text = frame.to_csv(sep=";", decimal=",", float_format="%.9f")
    path.write_text(f"Practice, Monday\n\n{text}", "utf-16")
    for source in (frame, path):
        members, warned = read(source)
        assert members == pytest.approx(HITS, abs=1e-9)
        assert not warned


@pytest.mark.parametrize(
    "text",
    [
        'dart,note,x_mm,y_mm,score\n1,"new\nflights",5,-8,25\n2,,-12,30,20\n3,,7,21,1\n',
        'x_mm,y_mm,note,score\n5,-8,"\n-12,30,"\n7,21\n',
        'dart,note,x_mm,y_mm\n1,",5,-8\n2,",-12,30\n3,,7,21\n',
    ],
    ids=["a note of two lines", "ditto marks in short rows", "ditto marks before the numbers"],
)
def test_quotation_marks_neither_hide_nor_shift_a_dart(text, tmp_path):
    path = tmp_path / "hits.csv"
    path.write_text(text)
    members, warned = read(path)
    assert 1000 * members == pytest.approx(np.array([[5, -8], [-12, 30], [7, 21]]))
    assert not warned


def test_right_and_up_may_stand_beside_a_time_but_do_not_displace_releases():
    assert read(columns(HITS) | {"time": np.arange(len(HITS))})[0] == pytest.approx(HITS)
    releases = pd.read_csv(SAMPLES / "releases_clean.csv").assign(right=0.01, up=0.02)
    assert not isinstance(throws_in(releases, None, None, 0), Hits)


def test_headings_of_two_lines_do_not_turn_releases_into_hits(tmp_path):
    releases = pd.read_csv(SAMPLES / "releases_clean.csv")
    units = ["m"] * 3 + ["m/s"] * 3
    headings = [f"{name}\n({unit})" for name, unit in zip(releases, units)]
    releases.to_csv(tmp_path / "wrapped.csv", header=headings, index=False)
    (found,) = throws_in(tmp_path / "wrapped.csv", None, None, 0)
    assert found.releases.velocity == pytest.approx(releases.to_numpy()[:, 3:])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (columns(1000 * HITS), r"off the board.*'right \(mm\)'"),
        (columns(100 * HITS, "x", "y"), r"off the board.*'x \(mm\)'"),
        (columns(20 * HITS), "off the board"),
        (columns(1000 * HITS, "x (m)", "y (m)"), "check the units"),
        (columns(HITS, "right (mm)", "up"), "state the unit of up too"),
        (columns(HITS, "x (px)", "y (px)"), "the unit 'px' is not one of"),
        (columns(HITS, "right", "upp"), "lacks the column 'up'; if 'upp' is meant"),
        (columns(HITS[:2]), "at least 3 throws"),
        (columns(HITS * [1, np.nan]), "'up' has no numbers"),
        (columns(HITS, "x", "y") | {"t": HITS[:, 0]}, "name them right and up"),
        (columns(HITS, "x", "y") | {"speed": HITS[:, 0]}, "name them right and up"),
        (columns(HITS, "x", "y") | {"z": HITS[:, 0]}, "export the velocities too"),
        (columns(HITS, "a", "b"), "no header that names any of the columns right, up"),
    ],
)
def test_tables_that_cannot_be_hits_are_refused(table, message):
    with pytest.raises(oche.OcheError, match=message):
        oche.analyse(table)


def test_a_bin_and_a_row_with_another_separator_are_refused(tmp_path):
    with pytest.raises(oche.OcheError, match="target is a bin"):
        oche.analyse(SAMPLE, task=oche.Task(board={"kind": "bin"}))
    path = tmp_path / "hits.csv"
    path.write_text("x (mm),y (mm)\n1,2\n3 4\n5,-6\n7,8\n")
    with pytest.raises(oche.OcheError, match="row 3: its numbers are in one cell"):
        oche.analyse(path)


@pytest.mark.parametrize("rows", [[4], [0, 5, 11, 12, 40, 41, 89]])
@pytest.mark.parametrize(
    ("value", "reason"),
    [(0.25, "outside the group"), (-9999, "over 3 m"), (1e300, "over 3 m"), (np.nan, "missing")],
)
def test_rows_that_are_left_out_are_named(rows, value, reason):
    hits = HITS.copy()
    hits[rows, 0] = value
    members, warned = read(columns(hits))
    assert members == pytest.approx(np.delete(HITS, rows, axis=0))
    assert reason in warned
    assert warned.endswith(", ".join(map(str, rows)))


def test_a_stray_is_judged_by_the_shape_of_the_group():
    hits = np.random.default_rng(0).multivariate_normal(BULL, covariance_of(40, 4, 45), 60)
    along, across = [0.06, 0.06], [0.04, -0.04]
    assert np.flatnonzero(group_of(np.vstack([hits, along, across])).is_stray).tolist() == [61]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (columns(HITS) | {"Player": ["Ann", "Bo"] * 45}, "'Player' has 2 different values"),
        (columns(HITS + beds()["T20"]), "counted from another point"),
        (columns(10 * HITS, "x (m)", "y (m)"), "wider than the board"),
        (columns(HITS * [0, 1]), "'right' is the same for every dart"),
    ],
)
def test_suspicious_hits_come_with_a_warning(table, message):
    assert message in read(table)[1]


@pytest.mark.long
def test_good_tables_keep_every_dart_and_draw_no_warning():
    """At a true rate of 0.2%, over two false alarms in 100 tables come once in 900 seeds."""
    rng = np.random.default_rng(7)
    alarms = []
    for count in (3, 5, 12, 40, 300) * 20:
        long = rng.uniform(3, 60)
        covariance = covariance_of(long, long * rng.uniform(0.2, 1), rng.uniform(0, 180))
        hits = rng.multivariate_normal(BULL, covariance, count).round(rng.choice([2, 3, 6]))
        members, warned = read(columns(hits))
        if len(members) < count or (warned and "same for every" not in warned):
            alarms.append(warned)
    assert len(alarms) <= 2, alarms
