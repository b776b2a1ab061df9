"""A spec's values as the tables, Series and matrices that Python's functions take."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from inspect import Parameter
from itertools import chain
from os import PathLike
from typing import cast

import pandas as pd

from saeme_pymc.baselines.smoothing import smooth_variances
from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.files.batches import Source
from saeme_pymc.files.population import (
    Population,
)
from saeme_pymc.inputs.kinds import Label, Neighbours
from saeme_pymc.inputs.labels import row_positions
from saeme_pymc.inputs.neighbours import checked_tolerance
from saeme_pymc.inputs.sampling_design import Design
from saeme_pymc.inputs.table import table_of
from saeme_pymc.results.result import Result
from saeme_pymc.shared_state import ignoring
from saeme_pymc.specs.calls import (
    Keywords,
    check_arguments,
    check_keys,
    check_types,
    parameters,
    takes,
    within,
)
from saeme_pymc.specs.files import Files, is_file, options_of

_TABLES = (
    *("data", "sample", "population", "records", "margins", "totals", "new_areas"),
    "structural_zeros",
)
_DESCRIBING = {"count", "household_size", "labels", "observed"}
_ALWAYS_BY_AREA = ("truth", "regions")
_BY_AREA = (*_ALWAYS_BY_AREA, "sizes", "target_se", "threshold", "by", "n")


@dataclass(frozen=True)
class Arguments:
    """Resolves values against the spec's files and the direct estimates made so far."""

    files: Files
    direct: dict[str, Result]

    def resolve(self, given: Mapping[str, object], known: Mapping[str, Parameter]) -> Keywords:
        """The arguments of one call."""
        resolved = {}
        for key, value in given.items():
            with within(key):
                resolved[key] = self._value(key, value, known.get(key))
        check_types(resolved, known)
        return resolved

    def _value(self, key: str, value: object, parameter: Parameter | None) -> object:
        if value is None:
            return None
        if key == "design":
            return read_design_table(value)
        if takes(parameter, Population) and isinstance(value, Mapping) and _DESCRIBING & {*value}:
            return self._population(key, value, parameter)
        if key == "population" and takes(parameter, PathLike):
            return self.files.census(value)
        if key in _TABLES:
            if isinstance(value, list):
                return [self._table(source) for source in value]
            return self._table(value)
        if key == "transition" and isinstance(value, Mapping) and not is_file(value):
            return {column: self._matrices(given) for column, given in value.items()}
        if key == "validation" and isinstance(value, Mapping):
            return {name: self._table(x) if is_file(x) else x for name, x in value.items()}
        if key == "sampling_correlation" and is_file(value):
            return self._square(self.files.table(value, respelt=False))
        if key == "neighbours":
            return self._neighbours(value)
        if key == "target" and isinstance(value, list):
            return [self._value(key, one, parameter) for one in value]
        if key == "target" and not (isinstance(value, str) and not is_file(value)):
            return self._series(key, value) if isinstance(value, str | Mapping) else value
        if key == "boundaries":
            return self.files.shapes(value)
        if key == "names" and takes(parameter, pd.Series):  # of areas, and not of indicators
            return self._series(key, value)
        if key in _ALWAYS_BY_AREA or (
            key in _BY_AREA and (is_file(value) or isinstance(value, Mapping))
        ):
            return self._series(key, value)
        if key == "transition":
            raise InputError('It maps each column to its matrix, as in { z = "matrix.csv" }.')
        if takes(parameter, Result):
            return self._survey(value, "It")
        if takes(parameter, pd.DataFrame) and is_file(value):
            return self._table(value)
        return value

    def _population(
        self, key: str, given: Mapping[str, object], parameter: Parameter | None
    ) -> Population:
        """A file's own keys, beside those of ``sae.Population``."""
        described: Keywords = {name: given[name] for name in _DESCRIBING & {*given}}
        check_types(described, parameters(Population))
        file = {name: value for name, value in given.items() if name not in _DESCRIBING}
        source = self._value(key, file["path"] if [*file] == ["path"] else file, parameter)
        return Population(cast(Source, source), **described)

    def _survey(self, name: object, key: str) -> Result:
        if not isinstance(name, str) or name not in self.direct:
            raise InputError(
                f'{key} must name an estimator = "direct" above it, not {name!r}.'
                + suggestion(str(name), self.direct)
            )
        return self.direct[name]

    def _table(self, source: object) -> pd.DataFrame:
        if isinstance(source, Mapping) and "from" in source:
            return self._area_data(source)
        options = options_of(source)
        smooth = options.pop("smooth", False)
        frame = self.files.table(options)
        return frame if smooth is False else _smoothed(frame, smooth)

    def _area_data(self, source: Mapping[str, object]) -> pd.DataFrame:
        """A survey's direct estimates, beside the other tables of its areas."""
        check_keys(source, ("from", "smooth", "join"))
        survey, others = self._survey(str(source["from"]), "from"), source.get("join")
        frame = survey.tables["area_data"].reset_index()
        area, *time = survey.tables["area_data"].index.names
        if source.get("smooth", False) is not False:
            frame = _smoothed(survey, source["smooth"])
        for other in _listed(others) if others else []:
            with within("join"):
                frame = _joined(frame, self._table(other), *map(str, [area, *time]))
        return frame

    def _series(self, key: str, source: object) -> pd.Series | pd.DataFrame:
        """Values by area; several columns of them if ``column`` is a list."""
        if isinstance(source, Mapping) and not is_file(source):
            return pd.Series(list(source.values()), self.files.labels(list(source)))
        options = options_of(source)
        column, index = options.pop("column", None), options.pop("index", None)
        table = table_of(self.files.table(options), options["path"])
        names = list(table.frame.columns)
        if len(names) < 2:
            raise InputError(f"{table.name} needs a column of labels and one of values.")
        if column is None:
            column = names[1:] if key == "regions" and len(names) > 2 else names[-1]
            index = index or [name for name in names if name not in _listed(column)]
        values = [table.column(name) for name in _listed(column)]
        labels = [table.labels(name) for name in _listed(index or names[0])]
        frame = pd.concat(values, axis=1).set_index(labels)
        return frame if isinstance(column, list) else frame.iloc[:, 0]

    def _matrices(self, given: object) -> object:
        """A matrix, or one for each stratum."""
        if isinstance(given, str) or is_file(given):
            return self._square(self.files.table(given, respelt=False))
        if isinstance(given, Mapping) and any(
            is_file(inner) or isinstance(inner, list) for inner in given.values()
        ):
            strata = self.files.labels(list(given))
            return dict(zip(strata, map(self._matrices, given.values()), strict=True))
        return given

    def _square(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The first column labels the rows."""
        columns = pd.Index(self.files.labels(list(frame.columns[-len(frame) :])))
        if frame.shape[1] != len(frame) + 1:
            raise InputError(
                f"It has {len(frame)} rows and {frame.shape[1]} columns. A matrix needs its labels "
                "in the first column and again in the header, with a column for each row."
            )
        rows = pd.Index(self.files.labels(frame.iloc[:, 0].tolist()))
        return frame.iloc[:, 1:].set_axis(rows, axis=0).set_axis(columns, axis=1)

    def _neighbours(self, value: object) -> Neighbours:
        if isinstance(value, list):
            return value
        if isinstance(value, Mapping) and not is_file(value):
            if not all(isinstance(others, list) for others in value.values()):
                raise InputError('Each area needs a list of its neighbours, as in { A = ["B"] }.')
            typed = self._typed([*value, *chain.from_iterable(value.values())])
            return {typed[one]: [typed[other] for other in others] for one, others in value.items()}
        options = options_of(value)
        if str(options["path"]).lower().endswith(".gal"):
            check_keys(options, ("path",))
            return self.files.path(options["path"])
        if self.files.holds_shapes(value):
            gap = checked_tolerance(options.pop("tolerance", 0))
            shapes = self.files.shapes(options)
            with ignoring("Geometry is in a geographic CRS"):
                return shapes.set_geometry(shapes.buffer(gap / 2)) if gap else shapes
        frame = self.files.table(value, respelt=False)
        if frame.shape[1] != 2:
            return frame
        # Each column was typed alone, and an island's empty cell turns whole numbers into floats.
        pairs = list(frame.convert_dtypes().itertuples(index=False))
        typed = self._typed([label for pair in pairs for label in pair if not pd.isna(label)])
        return [(typed.get(one), typed.get(other)) for one, other in pairs]

    def _typed(self, labels: list[Label]) -> dict[Label, Label]:
        return dict(zip(labels, self.files.labels(labels), strict=True))


def read_design_table(given: object) -> Design:
    """The keys of ``sae.Design``."""
    if not isinstance(given, Mapping):
        raise InputError(f'It must be a table, as in {{ weight = "w" }}, or false, not {given!r}.')
    check_keys(given, parameters(Design))
    check_types(given, parameters(Design))
    return Design(**given)


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) and value else [value]


def _smoothed(data: pd.DataFrame | Result, options: object) -> pd.DataFrame:
    with within("smooth"):
        options = {} if options is True else options
        if not isinstance(options, Mapping):
            raise InputError("It must be true, or the arguments of smooth_variances.")
        known = parameters(smooth_variances, skip=1)
        check_arguments(options, known)
        check_types(options, known)
        return smooth_variances(data, **options)


def _joined(
    left: pd.DataFrame, right: pd.DataFrame, area: str, time: str | None = None
) -> pd.DataFrame:
    """No area of either is lost: one that the survey missed is an area to predict."""
    table = table_of(right, "the joined table", area)
    if time is not None and not table.has(time):  # it then holds for every period
        right = right.merge(left[[time]].drop_duplicates(), how="cross")
    keys = [area] if time is None else [area, time]
    theirs, ours = replace(table, frame=right, time=time).area_index(), left.set_index(keys).index
    new = theirs[row_positions(theirs, ours, "the joined table", "the survey") < 0]
    right = right.drop(columns="n", errors="ignore")  # each survey has its sample sizes
    both = left.columns.intersection(right.columns).drop(keys)
    if len(both):
        raise InputError(f"Both tables have {listing(both)}. Rename or remove one.")
    rows = pd.Index([*ours, *new]).set_names(keys)
    parts = [part.set_index(keys).reindex(rows) for part in (left, right)]
    return pd.concat(parts, axis=1).reset_index()
