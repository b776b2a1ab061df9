"""The section on how accurate each method is, as far as the survey shows."""

import pandas as pd

from saeme_pymc.checks.scores.scores import Scores
from saeme_pymc.errors import plural
from saeme_pymc.plots.accuracy import draw_scores
from saeme_pymc.reports.blocks import Block, Picture, Text, fixed, grid_of, rounding
from saeme_pymc.reports.figures import drawn
from saeme_pymc.reports.subject import Subject
from saeme_pymc.reports.verdict import unscored

_KEY = "A claim that lies left of its interval means that the method overstates its precision."


def accuracy(subject: Subject) -> list[Block]:
    """The scores, their picture, and each method's distance from the lowest."""
    scores = subject.comparison._scores
    if scores.errors.empty:
        return []
    table = scores.table.loc[scores.errors.columns].rename_axis("Method")
    lowest, show = str(table["estimated_mse"].idxmin()), rounding(table["estimated_mse_se"])
    behind = {name: scores.difference(name, lowest) for name in table.index if name != lowest}
    table = table.assign(
        share=table["estimated_mse"] / scores.survey.mean(),
        behind=pd.Series({name: gap.value for name, gap in behind.items()}, dtype=float),
        behind_se=pd.Series({name: gap.se for name, gap in behind.items()}, dtype=float),
    )
    columns = {
        "estimated_mse": ("Estimated MSE", show),
        "estimated_mse_se": ("SE", show),
        "share": ("Over the survey's", fixed(2)),
        "behind": ("Above the lowest", show),
        "behind_se": ("SE of that", show),
        "claimed_mse": ("Claimed MSE", show),
        "too_narrow": ("Intervals", lambda narrow: "too narrow" if narrow else "not refuted"),
    }
    if not behind:
        table = table.drop(columns=["behind", "behind_se"])
    opening = (
        "Each mean squared error (MSE) is estimated from the survey and its design, whatever the "
        f"method claims. It is a mean over {plural(len(scores.errors), subject.lineup.noun)} with "
        "a direct estimate and its variance, and says nothing of the others. It is noisy, and can "
        "be negative."
    )
    caption = f"The differences from {lowest} are paired, and so steadier than the scores."
    return [
        Text(" ".join([opening, *unscored(scores)])),
        Picture(scores_picture(scores), "Estimated and claimed error", _KEY),
        grid_of(table, columns, caption if behind else ""),
    ]


def scores_picture(scores: Scores) -> str:
    """The data address of their picture."""
    return drawn(draw_scores, (7.5, 1.2 + 0.32 * scores.errors.shape[1]), scores)
