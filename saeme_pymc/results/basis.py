"""What a fit rests on, as far as that can disclose a respondent. Every hook passes it on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.inputs.area_reader import AreaReader
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.design import DesignMatrix
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.records import record
from saeme_pymc.results.estimand import Bounds, Estimand, bounds_of_mean, estimand_of


@record("basis")
class Basis:
    """A count is infinite if there is nothing of the kind, and ``None`` if it is not known."""

    by_unit: bool  # its model, its draws or its tables go by respondent, cluster or cell
    thinnest_row: float | None  # the fewest respondents behind a direct estimate that it read
    rarest_category: float | None  # the same for a category that has a coefficient
    coefficients: tuple[str, ...]  # their rows of ``Result.parameters``
    is_counted: bool = True  # before format 3, only the rows of a sample were


UNKNOWN = Basis(False, None, None, ())


def without_model(respondents: pd.Series | None) -> Basis:
    """For an estimator that has no coefficients."""
    return Basis(False, _fewest(respondents), np.inf, ())


def most_guarded(bases: Sequence[Basis]) -> Basis:
    """For a figure that is made from several fits, and has no coefficients."""

    def least(counts: list[float | None]) -> float | None:
        return min((count for count in counts if count is not None), default=None)

    return Basis(
        by_unit=any(basis.by_unit for basis in bases),
        thinnest_row=least([basis.thinnest_row for basis in bases]),
        rarest_category=least([basis.rarest_category for basis in bases]),
        coefficients=(),
        is_counted=all(basis.is_counted for basis in bases),
    )


def of_table(outcome: str) -> tuple[Estimand, Basis]:
    """For counts by cell, whose sampled tallies are microdata and never shown."""
    estimand = estimand_of("count", outcome, bounds=(0.0, np.inf), respondents=None)
    return estimand, Basis(True, np.inf, np.inf, ())


def of_units(
    sample: Sample, areas: pd.Index, bounds: Bounds | None = None
) -> tuple[Estimand, Basis]:
    """For a model of these units. Without ``bounds``, the outcome's own values set them."""
    design, trials = sample.design, sample.trials
    respondents = pd.Series(sample.respondents(sample.in_rows(areas)), areas)
    statistic, detail = "mean", None
    if trials is not None and (trials.keyword == "trials" or trials.source != 1):
        statistic, detail = "proportion" if trials.keyword == "trials" else "ratio", trials.source
    estimand = estimand_of(
        statistic,
        design.formula.estimated,
        bounds=bounds or bounds_of_mean(sample.recorded),
        respondents=respondents,
        detail=None if detail is None else str(detail),
    )
    rarest = _rarest(design, design.names, sample.units.matrix, sample.people)
    basis = Basis(True, _fewest(respondents), rarest, design.names)
    return replace(estimand, out_of=trials), basis


def of_areas(reader: AreaReader, areas: Areas, transform: Transform) -> tuple[Estimand, Basis]:
    """For a model of direct estimates. Only those from ``direct=`` say what they are."""
    survey, outcome, bounds = reader.survey, reader.design.formula.outcome, transform.bounds
    if survey is None or survey.respondents is None:
        unknown = replace(UNKNOWN, coefficients=areas.names)
        return estimand_of(None, outcome, bounds=bounds, respondents=None), unknown
    estimand = estimand_of(
        survey.statistic,
        outcome,
        bounds=bounds or survey.bounds,
        respondents=survey.respondents,
        detail=survey.detail,
    )
    sampled = areas.take(areas.sampled)
    people = survey.respondents.reindex(sampled.index).fillna(np.inf).to_numpy(float)
    rarest = _rarest(reader.design, sampled.names, sampled.matrix, people)
    return estimand, Basis(False, _fewest(survey.respondents), rarest, areas.names)


def _fewest(respondents: pd.Series | None) -> float | None:
    if respondents is None:
        return None
    return float(np.min(respondents[respondents > 0].to_numpy(float), initial=np.inf))


def _rarest(design: DesignMatrix, names: tuple[str, ...], matrix: Floats, people: Floats) -> float:
    """A coefficient is set by the rows on either side of its column, and a reference has none."""
    sides = [column != 0 for column in matrix.T]
    sides += [column == 0 for column in matrix.T if np.isin(column, (0, 1)).all()]
    for name in design.levels:
        coded = [names.index(n) for n in np.array(design.names)[design.coding(name).any(axis=0)]]
        sides.append(~matrix[:, coded].any(axis=1))
    return float(min((people[side].sum() for side in sides if side.any()), default=np.inf))
