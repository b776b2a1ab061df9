"""What a release holds, and the words that all its outputs share."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.errors import label_text

PUBLISHED, CAUTION = "published", "use with caution"
UNRELIABLE, CONFIDENTIAL = "withheld as unreliable", "withheld as confidential"
STATUSES = (PUBLISHED, CAUTION, UNRELIABLE, CONFIDENTIAL)

# The shorthand of the UK Government Analysis Function
SHORTHAND = {CONFIDENTIAL: "[c]", UNRELIABLE: "[u]"}
NOT_AVAILABLE = "[x]"
LEGEND = "[c] = withheld as confidential. [u] = withheld as unreliable. [x] = not available."

WHOLE, WHOLE_NAME = "whole", "All areas"
NO_BREAKDOWN = ""  # in a level of the index that an indicator does not have


class Contents(NamedTuple):
    """Plain tables and text, which are also the saved format."""

    title: str
    table: pd.DataFrame  # by indicator, place and any breakdowns
    # By place, the coarsest first: ``geography``, ``code``, ``name``, ``within`` (the rows of the
    # places that it lies in), and for an area its ``outline`` and ``surface``.
    places: pd.DataFrame
    # By indicator: ``outcome``, ``method``, ``level``, ``is_share`` and ``notes``.
    indicators: pd.DataFrame
    notes: list[str]
    revisions: pd.DataFrame | None

    @property
    def geography(self) -> str:
        """What the areas are called."""
        return str(self.places["geography"].iloc[-1])

    @property
    def breakdowns(self) -> list[str]:
        """The levels of the index after the place, such as a category and a period."""
        return list(self.table.index.names[2:])

    def flat(self) -> pd.DataFrame:
        """The table in plain columns. ``place`` is a row of ``places``, and labels are text."""
        index = self.table.index
        place = self.places.index.get_indexer(index.get_level_values(1))
        labels = {"indicator": index.get_level_values(0), "place": place}
        labels |= {name: self.places[name].to_numpy()[place] for name in ("geography", "code")}
        labels |= {"name": self.places["name"].to_numpy()[place]}
        for level, name in enumerate(self.breakdowns, 2):
            labels[name] = np.array([*map(label_text, index.levels[level])])[index.codes[level]]
        figures = self.table.drop(columns=["geography", "name"]).reset_index(drop=True)
        return pd.concat([pd.DataFrame(labels), figures], axis=1)

    def by_indicator(self) -> Iterator[tuple[pd.Series, pd.DataFrame, list[str]]]:
        """Each one's description, its rows of ``flat`` and the breakdowns that it has."""
        for name, rows in self.flat().groupby("indicator", sort=False):
            own = [level for level in self.breakdowns if (rows[level] != NO_BREAKDOWN).any()]
            yield self.indicators.loc[name], rows, own


def decimals_for(rows: pd.DataFrame, is_share: bool) -> int:
    """Enough for two digits of a usual margin of error. A share is shown as a percentage."""
    margins = (rows["upper"] - rows["lower"]) / 2 * (100 if is_share else 1)
    usual = margins[margins > 0].median()
    return 0 if np.isnan(usual) else min(max(1 - math.floor(math.log10(usual)), 0), 12)
