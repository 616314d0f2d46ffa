"""The advice on where to aim, as a section of the page, as lines for a terminal, and as tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from oche.analysis.aim import USUAL_AIMS, Advice
from oche.common.markdown import data_links, markdown_table, warning_paragraphs
from oche.common.report import Row
from oche.common.statistics import Interval
from oche.models.arrays import Array
from oche.models.props import bed_name

_AXES = ("right", "up")
_SMALLEST_LOSS = 0.1  # points: the last digit that is printed

_METHOD = (
    "The map gives the expected score of a Gaussian group with these darts' covariance, for each "
    "place of its centre. The best aim depends on the noise: a tight group belongs on the treble "
    "20, and a wider one where the neighbouring beds cost less. The covariance is itself "
    "estimated, so the white dots show the best aims of other groups that could have given these "
    "hits. A group's spread is the RMS of its two standard deviations. "
    "The darts' own score at the best aim checks the Gaussian model."
)


def hits_page(advice: Advice, warnings: Sequence[str]) -> str:
    """The whole page for a table of hits."""
    origin = "Only the hits are known. Ranges in brackets are 95% intervals."
    paragraphs = ["# Where to aim", origin, *warning_paragraphs(warnings)]
    return "\n\n".join(paragraphs + aim_paragraphs([advice])) + "\n"


def aim_paragraphs(advised: Sequence[Advice]) -> list[str]:
    """The table has a column for each set of throws. The words and the figure are of the last."""
    last = advised[-1]
    opening = "After training, centre" if len(advised) > 1 else "Centre"
    verdict = (
        f"{opening} the group on the **{bed_name(*last.best_aim)}**, {_place(last.best_aim)} from "
        f"the bull, for {last.score.text('.1f')} points a dart. {_bias_sentence(last)}"
    )
    columns = [_column(advice) for advice in advised]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return [
        verdict,
        "![The group, the expected score of each aim, and the score against the spread](aim.png)",
        _METHOD,
        markdown_table(["", *(advice.name for advice in advised)], rows),
        data_links("aim", "spreads"),
    ]


def aim_lines(advice: Advice) -> list[str]:
    """Indented lines, to stand below the name of the set of throws."""
    right, up = 1000 * advice.group.spread.value
    caveat = "" if advice.group.is_biased else ", which may be chance"
    usual = ", ".join(f"{name} {advice.map.at(aim):.1f}" for name, aim in USUAL_AIMS.items())
    return [
        f"  group   standard deviation {right:.1f} mm sideways, {up:.1f} mm vertically",
        f"  bias    {_place(advice.group.bias.value)}{caveat}",
        f"  aim     centre the group on the {bed_name(*advice.best_aim)}, "
        f"{_place(advice.best_aim)} from the bull",
        f"  points  {advice.score.text('.1f')} a dart; {usual}",
        f"          another aim would gain {_loss(advice)}, with 95% confidence",
    ]


def aim_tables(advised: Sequence[Advice]) -> dict[str, list[Row]]:
    return {
        "aim": [_aim_row(advice) for advice in advised],
        "spreads": [
            {
                "of": advice.name,
                "spread_m": scaled.spread,
                **_cells("best_aim", scaled.best_aim),
                "expected_score": scaled.score,
                **_score_cells(scaled.usual_scores),
            }
            for advice in advised
            for scaled in advice.scaled
        ],
    }


def _column(advice: Advice) -> dict[str, str]:
    group = advice.group
    column = {
        "Darts in the group": f"{len(group.members):,}",
        "Strays left out of it": f"{group.is_stray.sum():,}",
    }
    for label, lengths in (("Standard deviation", group.spread), ("Bias", group.bias)):
        for axis, *interval in zip(_AXES, *lengths):
            column[f"{label} {axis}, mm"] = Interval(*interval).times(1000).text("z.1f")
    column["Correlation of right and up"] = f"{group.correlation:z.2f}"
    column["Best aim, from the bull"] = f"{_place(advice.best_aim)}: {bed_name(*advice.best_aim)}"
    column["Points a dart, centred there"] = advice.score.text(".1f")
    column["Gain from another aim, with 95% confidence"] = _loss(advice)
    for name, aim in USUAL_AIMS.items():
        column[f"Points a dart, centred on the {name}"] = f"{advice.map.at(aim):.1f}"
    column["The darts' own score, moved to the best aim"] = advice.replayed.text(".1f")
    as_thrown = f"The darts' own score, as thrown at the {bed_name(*advice.aimed_at)}"
    column[as_thrown] = advice.as_thrown.text(".1f")
    return column


def _aim_row(advice: Advice) -> Row:
    group = advice.group
    return {
        "of": advice.name,
        "darts": len(group.members),
        "strays": int(group.is_stray.sum()),
        **_cells("spread", group.spread.value),
        "correlation": group.correlation,
        **_cells("bias", group.bias.value),
        **_cells("best_aim", advice.best_aim),
        **advice.score.columns("expected_score"),
        "possible_gain": advice.loss,
        **_score_cells({name: advice.map.at(aim) for name, aim in USUAL_AIMS.items()}),
        "score_moved": advice.replayed.value,
        "score_as_thrown": advice.as_thrown.value,
    }


def _cells(name: str, lengths: Array) -> Row:
    return {f"{name}_{axis}_m": length for axis, length in zip(_AXES, lengths.tolist())}


def _score_cells(scores: Mapping[str, float]) -> Row:
    return {f"score_{name.replace(' ', '_')}": score for name, score in scores.items()}


def _bias_sentence(advice: Advice) -> str:
    bias = advice.group.bias.value
    finding = f"The darts land {_place(bias)} from their aim on average"
    if not advice.group.is_biased:
        return f"{finding}, which may be chance."
    return f"{finding}. If that bias stays, aim {_place(advice.best_aim - bias)} from the bull."


def _loss(advice: Advice) -> str:
    return f"at most {max(advice.loss, _SMALLEST_LOSS):.1f}"


def _place(offset: Array) -> str:
    right, up = np.rint(1000 * offset)
    sideways = "left" if right < 0 else "right"
    vertical = "down" if up < 0 else "up"
    return f"{abs(right):.0f} mm {sideways} and {abs(up):.0f} mm {vertical}"
