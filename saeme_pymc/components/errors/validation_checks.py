"""Whether validated rows can speak for the others, and what they show of the errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.arrays import Bools, Floats, Ints
from saeme_pymc.components.errors.stated_checks import residuals_of
from saeme_pymc.errors import listing
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import group_sums

DIFFERENTIAL_ALARM = 0.01
_ENOUGH = 30
_APART, _ALARM = 0.2, 0.001  # a gap in standard deviations, and the chance of a false alarm


class ScoreTest(NamedTuple):
    """Chi-squared."""

    statistic: float
    freedom: int
    p_value: float


def few_validated_notes(name: str, count: int, kind: str = "validated rows") -> list[Notice]:
    """Warn if the error rests on very few."""
    if count >= _ENOUGH:
        return []
    text = (
        f"The error of {name} is learnt from only {count} {kind}, so the estimates lean on its "
        f"priors and on its assumed form. Validate at least {_ENOUGH}."
    )
    return [Notice("few_validated", text)]


def unlike_notes(name: str, validated: Bools, columns: Mapping[str, Floats]) -> list[Notice]:
    """Warn if the validated rows differ from the rest in any of these columns."""
    apart = []
    for label, values in columns.items():
        one, other = (values[rows & ~np.isnan(values)] for rows in (validated, ~validated))
        if min(len(one), len(other)) < 2 or not (sd := np.nanstd(values)) > 0:
            continue
        gap = abs(one.mean() - other.mean()) / sd
        score = gap / np.sqrt(1 / len(one) + 1 / len(other))
        if gap > _APART and 2 * stats.norm.sf(score) * len(columns) < _ALARM:
            apart.append(label)
    if not apart:
        return []
    text = (
        f"The rows that validate {name} differ from the rest in {listing(apart)}. The fit holds if "
        "they were chosen by what the model has, and their errors are like the others'. If the "
        "choice had to do with the truth or the error, as with volunteers, the estimates are "
        "biased. Validate a random part, or add what they were chosen by to the formula."
    )
    return [Notice("validated_unlike_rest", text)]


def unlike_outside_notes(name: str, theirs: Floats, ours: Floats) -> list[Notice]:
    """Warn if the readings of a table of other units differ from the sample's."""
    is_theirs = np.arange(len(theirs) + len(ours)) < len(theirs)
    return unlike_notes(name, is_theirs, {name: np.append(theirs, ours)})


def differential_test(outcome: Floats, readings: Floats, given: Floats, cluster: Ints) -> ScoreTest:
    """Whether the readings' columns predict the outcome, beyond the true value and ``given``.

    It is a score test with a variance by clusters, so the outcome may have any distribution.
    """
    given = np.column_stack([np.ones(len(outcome)), given])
    left = residuals_of(np.column_stack([outcome, readings]), given)
    left[:, np.linalg.norm(left, axis=0) < 1e-8 * np.sqrt(len(left)) * left.std()] = 0
    codes = pd.factorize(cluster)[0]
    terms = group_sums(codes, left[:, 1:] * left[:, :1], int(codes.max()) + 1)
    fitted, _, rank, _ = np.linalg.lstsq(terms, np.ones(len(terms)), rcond=1e-8)
    statistic = float((terms @ fitted).sum())
    return ScoreTest(statistic, int(rank), float(stats.chi2.sf(statistic, rank)) if rank else 1.0)


def differential_table(tests: Mapping[str, ScoreTest], modelled: tuple[str, ...]) -> pd.DataFrame:
    """A row for each validated covariate."""
    table = pd.DataFrame(tests.values(), pd.Index(tests, name="covariate"))
    return table.assign(is_modelled=table.index.isin(modelled))


def differential_notes(table: pd.DataFrame, outcome: str, remedy: str) -> list[Notice]:
    """Warn of errors that follow the outcome, where the model has them not."""
    unmodelled = table[~table["is_modelled"]]
    fired = unmodelled[unmodelled["p_value"] * len(unmodelled) < DIFFERENTIAL_ALARM]
    if fired.empty:
        return []
    text = (
        f"In the validated rows, the errors of {listing(fired.index)} depend on {outcome} "
        f"(p = {fired['p_value'].min():.1g}). The model supposes that they do not, and so may find "
        f"an effect where there is none. {remedy}"
    )
    return [Notice("differential_errors", text)]
