"""The tables and the picture of `real_robots.py`. `results` has its records by kind and method."""

import math
import re
from collections import Counter

import numpy as np
from real_robots_plants import KINDS

from oche.common import line_styles
from oche.common.markdown import markdown_table
from oche.common.statistics import median
from oche.models.records.files import write_table
from oche.videos import palette
from oche.videos.render.charts import chart, plain_log_ticks

STYLES = {
    "calibrate": {"label": "oche calibrate", "color": palette.DART, "linewidth": 2.6, "zorder": 3},
    "broyden": {"label": "tuning speed and yaw (Broyden)", "color": line_styles.BLUE},
    "aim-alone": {"label": "correcting the aim alone", "color": line_styles.ORANGE},
}
EARLY_THROWS = 4
HONEST_RATIO = 2  # the most that the true miss may be, over the predicted one
DECIMALS = 5  # of a number in the CSV file
PANELS_IN_ROW = 4
NEW_TARGETS_AT = 12.3  # their place on the axis of throws


def report(folder, results):
    write_table(folder / "real-robots.csv", csv_rows(results))
    draw(folder / "real-robots.png", results)
    print("True RMS miss in cm: medians over the plants, with 95% intervals\n")
    print(misses_table(results), "\n")
    print(targets_table(results), "\n")
    ours = {kind: records for (kind, name), records in results.items() if name == "calibrate"}
    if ours:
        print(honesty_table(ours), "\n")
        print(cost_table(ours), "\n")
    for (kind, name), records in results.items():
        for message, times in messages(records).most_common():
            print(f"{kind}, {name}, {times} times: {message}")


def true_cm(records, part):
    """Return the true misses (plants, entries) of the "rounds" or of the "new_targets"."""
    return 100 * np.array([[entry["true_m"] for entry in record[part]] for record in records])


def at_new_targets(records):
    """Return each plant's RMS miss over all its new targets, in cm."""
    return np.sqrt(np.mean(true_cm(records, "new_targets") ** 2, axis=1))


def throws_of(records):
    return [entry["throws"] for entry in records[0]["rounds"]]


def updates(records):
    """Return every round that follows a throw."""
    return [entry for record in records for entry in record["rounds"][1:]]


def messages(records):
    """Count the warnings and refusals, with those that differ only in their numbers as one."""
    entries = [entry for record in records for entry in record["rounds"] + record["new_targets"]]
    texts = [text for entry in entries for text in entry["warnings"]]
    texts += [f"refused: {entry['refusal']}" for entry in entries if entry["refusal"]]
    return Counter(re.sub(r"\b\d+(\.\d+)?", "#", text) for text in texts)


def csv_rows(results):
    rows = []
    for (kind, name), records in results.items():
        for record in records:
            last_throws = record["rounds"][-1]["throws"]
            for entry in record["rounds"] + record["new_targets"]:
                row = {"kind": kind, "plant": record["plant"], "method": name}
                row["throws"] = entry.get("throws", last_throws)
                row["target"] = entry.get("target", "first")
                for key in ("true_m", "predicted_m", "seconds"):
                    row[key] = "" if entry[key] is None else round(entry[key], DECIMALS)
                row["warnings"] = len(entry["warnings"])
                row["refused"] = int(entry["refusal"] is not None)
                rows.append(row)
    return rows


def misses_table(results):
    rows = []
    for (kind, name), records in results.items():
        throws = throws_of(records)
        by_round = true_cm(records, "rounds")
        row = [KINDS[kind].title, name, len(records)]
        row.append(median(by_round[:, throws.index(EARLY_THROWS)]).text(".1f"))
        for misses, goal in zip((by_round[:, -1], at_new_targets(records)), KINDS[kind].goals):
            row += [median(misses).text(".1f"), f"{misses.max():.1f}", f"{100 * goal:g}"]
        rows.append(row)
    header = ["Robot", "Method", "Plants", f"After {EARLY_THROWS} throws", f"After {throws[-1]}"]
    return markdown_table([*header, "Worst", "Goal", "New targets", "Worst", "Goal"], rows)


def targets_table(results):
    rows = []
    for (kind, name), records in results.items():
        labels = [entry["target"] for entry in records[0]["new_targets"]]
        medians = np.median(true_cm(records, "new_targets"), axis=0)
        rows.append([KINDS[kind].title, name, *(f"{value:.1f}" for value in medians)])
    return markdown_table(["Robot", "Method", *labels], rows)


def share(flags):
    return f"{np.mean(flags):.0%} of {len(flags)}" if flags else "none"


def honesty_table(records_by_kind):
    """Tabulate whether the predictions hold, and whether good rounds are free of warnings."""
    rows = [honesty_row(KINDS[kind].title, {kind: of}) for kind, of in records_by_kind.items()]
    rows.append(honesty_row("All", records_by_kind))
    header = ["Robot", "Rounds within twice the prediction", "Or with a warning (goal: 90%)"]
    header += ["Last prediction over truth (goal: 3)", "Good rounds with a warning (goal: 10%)"]
    return markdown_table(header, rows)


def honesty_row(title, records_by_kind):
    within = []
    within_or_warned = []
    good_but_warned = []
    last_ratios = []
    for kind, records in records_by_kind.items():
        for entry in updates(records):
            warned = bool(entry["warnings"] or entry["refusal"])
            within.append(entry["true_m"] <= HONEST_RATIO * entry["predicted_m"])
            within_or_warned.append(within[-1] or warned)
            if entry["true_m"] <= KINDS[kind].goals[0]:
                good_but_warned.append(warned)
        last_rounds = [record["rounds"][-1] for record in records]
        last_ratios += [entry["predicted_m"] / entry["true_m"] for entry in last_rounds]
    ratio = median(last_ratios).text(".1f")
    return [title, share(within), share(within_or_warned), ratio, share(good_but_warned)]


def cost_table(records_by_kind):
    rows = []
    for kind, records in records_by_kind.items():
        new_targets = [entry for record in records for entry in record["new_targets"]]
        row = [KINDS[kind].title]
        for entries in (updates(records), new_targets):
            seconds = [entry["seconds"] for entry in entries]
            row.append(f"{np.median(seconds):.1f} ({max(seconds):.1f})")
        rows.append([*row, f"{max(record['peak_mb'] for record in records):.0f}"])
    header = ["Robot", "CPU seconds an update (most)", "A new target", "Peak of the process, MB"]
    return markdown_table(header, rows)


def draw(path, results):
    """Draw a panel for each kind, and the legend in one more."""
    kinds = list(dict.fromkeys(kind for kind, _ in results))
    rows = math.ceil((len(kinds) + 1) / PANELS_IN_ROW)
    with chart(path, (1600, 440 * rows), inches=11.5) as figure:
        grid = figure.subplots(rows, PANELS_IN_ROW, sharey=True, squeeze=False)
        panels = dict(zip(kinds, grid.flat))
        for (kind, name), records in results.items():
            draw_method(panels[kind], records, STYLES[name])
        for kind, axes in panels.items():
            finish_panel(axes, KINDS[kind].title, throws_of(records)[-1])
        for axes in grid[:, 0]:
            axes.set_ylabel("true RMS miss, cm")
        for axes in grid.flat[len(kinds) :]:
            axes.set_axis_off()
        title = f"Medians and 95% intervals over\n{len(records)} simulated robots of each kind"
        handles = grid[0, 0].get_legend_handles_labels()
        grid.flat[len(kinds)].legend(*handles, loc="center", title=title, alignment="left")


def draw_method(axes, records, style):
    throws = throws_of(records)
    colour = style["color"]
    middle, low, high = median(true_cm(records, "rounds"))
    axes.plot(throws, middle, **style)
    axes.fill_between(throws, low, high, color=colour, alpha=0.15, linewidth=0)
    place = NEW_TARGETS_AT + 0.6 * (list(STYLES.values()).index(style) - 1)
    middle, low, high = median(at_new_targets(records))
    axes.plot([place, place], [low, high], color=colour, linewidth=1.2)
    axes.plot(place, middle, "o", color=colour, markersize=5)


def finish_panel(axes, title, last_throws):
    ticks = range(0, last_throws + 1, 2)
    axes.set(title=title, yscale="log", xlim=(0, NEW_TARGETS_AT + 1.4))
    axes.set_xticks([*ticks, NEW_TARGETS_AT], [*map(str, ticks), "new\ntargets"])
    axes.set_xlabel("throws", labelpad=-8, x=0.37)
    axes.grid(axis="x", visible=False)
    plain_log_ticks(axes.yaxis, (1, 3))
