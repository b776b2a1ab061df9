"""Covariates of a table's areas, each with a slope for every category.

    the mean of area a's log-odds for category k gains x_a'β_k

The covariates are centred on their means over the census, so a group's log-odds keep their
meaning. A noisy one has the structural model of ``area_level``, and its true values are sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Value
from saeme_pymc.building.scopes import scoped
from saeme_pymc.components.covariates.noisy_areas import Structural
from saeme_pymc.components.errors.given import root_of
from saeme_pymc.components.errors.named import error_models
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.area_reader import area_reader
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.cross_table import CrossTable
from saeme_pymc.inputs.design import check_rank
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.labels import locate
from saeme_pymc.inputs.table import table_of
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.normals import Hint, Normal, RoughFit

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_OUTCOME = "_log_odds"  # the area-level reader wants one
_MOE_LEVEL = 0.9
_SPREAD, _BETWEEN_AREAS = 0.5, 0.1  # as for a binary outcome, and a variance for the guide


@dataclass(frozen=True)
class TableCovariates:
    """In the order of the table's areas."""

    formula: str
    areas: Areas
    errors: Structural
    centre: Floats
    has_intercept: bool  # only where known totals have taken the place of the table's own

    @property
    def columns(self) -> list[int]:
        """Those of the matrix that get coefficients."""
        names = self.areas.names
        return [j for j, name in enumerate(names) if self.has_intercept or name != "Intercept"]

    @property
    def notes(self) -> list[Notice]:
        """The warnings about gaps and errors."""
        return [*self.areas.notes, *self.errors.notes(self.areas)]

    def describe(self) -> list[str]:
        """Its lines of ``print(model)``."""
        names = [self.areas.names[j] for j in self.columns]
        errors = self.errors.describe(self.areas) if self.areas.noisy else []
        return [f"covariates = a slope for each category on {listing(names, 40)}, centred", *errors]

    def add(self, build: "Builder", scopes: Sequence[str], hints: Sequence[Hint]) -> list[Value]:
        """Each contrast's part of the log-odds, by area. A hint is what the sample says of it."""
        names, matrix = [self.areas.names[j] for j in self.columns], self.areas.matrix - self.centre
        shifts, matrix, parts = self._true_less_written(build), matrix[:, self.columns], []
        steady = (self.areas.steady_matrix - self.centre)[:, self.columns]
        build.dimensions({"coefficient": names})
        for scope, (value, precision) in zip(scopes, hints, strict=True):
            target = value * precision / (precision + 1e-3)  # an area with no sample has none
            rough = RoughFit(steady, target, 1 / precision + _BETWEEN_AREAS, _SPREAD)
            with build.within(scope) as own:
                beta = own.coefficients("beta", names, rough, in_paper=False)
                beta = own.derived("beta", beta, "coefficient")
            noisy = (beta[self.columns.index(j)] * shift for j, shift in shifts.items())
            parts.append(sum(noisy, beta @ matrix.T))
        return parts

    def parameters(self, scopes: Sequence[str]) -> tuple[str, ...]:
        """Its rows of the result's parameters."""
        return (*(scoped(scope, "beta") for scope in scopes), *self.errors.parameters)

    def _true_less_written(self, build: "Builder") -> dict[int, Value]:
        """By column. Given the readings they are normal, so standard scores are sampled."""
        areas, shifts = self.areas, dict[int, Value]()

        def scores(name: str) -> Value:
            return build.guided(name, Normal(0.0, np.float64(1)), None, "area")

        if areas.noisy:
            self.errors.variables(build, areas)
            alone = np.eye(len(areas.noisy)).tolist()
            given = [self.errors.combination(areas, build.named, row, None) for row in alone]
            self.errors.observe(build, areas, given[0])
            root = root_of(
                lambda slopes: self.errors.combination(areas, build.named, slopes, None).variance,
                len(alone),
                build.xp,
            )
            z = [scores(f"true_covariate_raw_{j}") for j in range(len(alone))]
            for j, column in enumerate(areas.noisy):
                shifts[column] = given[j].shift + sum(root[i][j] * z[i] for i in range(j + 1))
        if areas.berkson_var is not None:
            terms = parse(self.formula).berkson
            for j, (term, variance) in enumerate(zip(terms, areas.berkson_var.T, strict=True)):
                shifts[areas.names.index(term.column)] = scores(f"berkson_raw_{j}") * variance**0.5
        return shifts


def read_covariates(
    covariates: pd.DataFrame | None, formula: str | None, table: CrossTable
) -> TableCovariates | None:
    """Only the rows of the table's own areas are read."""
    if covariates is None and formula is None:
        return None
    if covariates is None or not isinstance(formula, str) or not formula.strip().startswith("~"):
        raise InputError(
            "A table's covariates need both covariates=, with a row for each area, and a formula "
            f"with nothing on its left, such as '~ claimants'. The formula is {formula!r}."
        )
    given, index = table_of(covariates, "covariates", str(table.area)), table.axes["area"]
    remedy = "Give each area of the margins a row."
    rows = locate(index, given.area_index(), "margins", "covariates", "area", remedy)
    frame, text = given.frame.iloc[rows].assign(**{_OUTCOME: 0.0}), f"{_OUTCOME} {formula}"
    parsed = parse(text)
    for column in parsed.columns:
        given.column(column)
    if parsed.misclassified or parsed.groups or parsed.smooths or parsed.area_means is not None:
        raise InputError(
            f"The formula {formula!r} of a table takes exact covariates and me() terms only. For "
            "mc(), s(), area_means() or a term with a bar, use unit_level with "
            "family='categorical'."
        )
    own = table_of(frame, "covariates", given.area)
    models = error_models(parsed.noisy, own, {}, _MOE_LEVEL)
    reader = area_reader(
        text,
        frame,
        area=str(table.area),
        sampling_var=1.0,
        sampling_se=None,
        sampling_moe=None,
        moe_level=_MOE_LEVEL,
        survey=None,
        predicts_gaps=True,
        error_models=models,
    )
    areas = reader.read(frame, "covariates")
    _check(areas, table.sample.area_sizes > 0, formula)
    models = {name: one.prepared(areas, reader.design.exact) for name, one in models.items()}
    centre = np.average(areas.matrix, axis=0, weights=table.census.sum(axis=1))
    centre[areas.names.index("Intercept")] = 0
    return TableCovariates(text, areas, Structural(models), centre, table.known_totals is not None)


def _check(areas: Areas, sampled: np.ndarray, formula: str) -> None:
    if "Intercept" not in areas.names or len(areas.names) == 1:
        raise InputError(
            f"The formula {formula!r} of a table needs a covariate, and must keep its intercept."
        )
    if sampled.sum() < len(areas.names) + 2:
        raise InputError(
            f"The formula {formula!r} needs {len(areas.names) + 2} sampled areas, and the sample "
            f"has {counted(areas.index[sampled])}. Use fewer covariates."
        )
    check_rank(areas.matrix[sampled], areas.names, "the sampled areas")
