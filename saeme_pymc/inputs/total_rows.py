"""Rows of a published table that only sum its other rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, plural
from saeme_pymc.inputs.kinds import Label, Labels
from saeme_pymc.inputs.labels import TOTALS
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice

_WORDS = {word.casefold() for word in (*TOTALS, "all", "both sexes", "persons", "_t", "ensemble")}


def without_totals(
    table: Table, count: str, known: Mapping[Label, Labels]
) -> tuple[Table, list[Notice]]:
    """The table without them, and the warnings. ``known`` has each column's real labels."""
    names, notes = [name for name in known if table.has(name) and name != count], []
    for name in names:
        values = table.amounts(table.column(count).name, f"It must be a count in {table.name}.")
        codes, labels = pd.factorize(table.labels(name))
        others = [table.labels(other) for other in names if other != name]
        slices = table.frame.groupby(others, observed=True).ngroup() if others else 0 * codes
        # The largest label is the only one that can be the sum of the rest.
        named = [place for place, label in enumerate(labels) if reads_as_total(label)]
        place = max(named or range(len(labels)), key=np.bincount(codes, values).__getitem__)
        own, label = np.bincount(slices, values * (codes == place)), labels[place]
        rest = np.bincount(slices, values) - own
        rounding = np.minimum(5 * np.sqrt(len(labels)), 0.02 * own) if named else 1e-9 * own
        adds_up = (np.abs(own - rest) <= rounding).all() and len(labels) > (1 if named else 2)
        is_real = label in set(pd.Index(known[name]).unique())
        where = f"{plural(int((codes == place).sum()), 'row')} whose {name} is {label!r}"
        if adds_up and not is_real and (named or (own > 0).sum() > 1):
            notes.append(
                Notice(
                    "totals_left_out",
                    f"{table.name} has {where}. They are totals of the others, and were left out.",
                )
            )
            table = replace(table, frame=table.frame[codes != place].infer_objects())
        elif adds_up and (named or not is_real):
            notes.append(
                Notice(
                    "possible_totals",
                    f"{table.name} has {where}, with the sum of the others. If those are totals, "
                    "remove them everywhere, or their people are counted twice.",
                )
            )
        elif named and not is_real and len(labels) > 1:
            raise InputError(
                f"{table.name} has {where}. They look like totals, but are not the sum of the "
                "other rows. Remove them and any subtotals, and add a row for whoever is left "
                "out; if they are a category, rename it."
            )
    return table, notes


def reads_as_total(label: Label) -> bool:
    """Whether it is a word that tables use for one."""
    text = str(label).strip().casefold()
    return text in _WORDS or text.startswith(("total ", "total:", "all categories", "all ages"))
