"""A spec made ready: every file read, every model built and every later step tried."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from saeme_pymc.checks.precision import BANDS, checked_bands
from saeme_pymc.errors import InputError, check_whole, read_flag, suggestion
from saeme_pymc.hooks.averaging import average
from saeme_pymc.notices import Notice
from saeme_pymc.reports.comparison import Comparison, compare_beside
from saeme_pymc.results.boundaries import read_boundaries
from saeme_pymc.results.lineup import by_area, line_up, numbers_by_area
from saeme_pymc.results.public import public_notes
from saeme_pymc.results.result import Result
from saeme_pymc.specs.arguments import Arguments
from saeme_pymc.specs.calls import (
    Keywords,
    check_keys,
    explained_by,
    function_called,
    parameters,
    within,
)
from saeme_pymc.specs.files import Files
from saeme_pymc.specs.spec import Call, Entry, Safety, Spec, place_of
from saeme_pymc.storage.loading import load_result
from saeme_pymc.studies.validated import CrossValidation

if TYPE_CHECKING:
    from saeme_pymc.factories.model import Model

Indicators: TypeAlias = dict[str, Result]


@dataclass(frozen=True)
class Waiting:
    """A table whose margins are the results of earlier jobs, so that it is built after them."""

    arguments: Keywords
    margins: list[str]

    def built(self, done: Mapping[str, Result]) -> "Model":
        """Its model."""
        margins = [done[name] for name in self.margins]
        return function_called("table")(**self.arguments, margins=margins)


@dataclass(frozen=True)
class Averaged:
    """The average of earlier jobs, by their names."""

    weights: Mapping[str, float]

    def built(self, done: Mapping[str, Result]) -> Result:
        """Its result."""
        return average({name: done[name] for name in self.weights}, self.weights)


@dataclass(frozen=True)
class Job:
    """One estimator with its data."""

    start: "Model | Result | Indicators | Waiting | Averaged | str"  # text names an earlier job
    entry: Entry
    hooks: list[Call]  # with their files read
    notes: list[Notice]  # the warnings of its keys and its files


@dataclass(frozen=True)
class Plan:
    """The jobs by name, and the arguments of the report."""

    jobs: dict[str, Job]
    truth: pd.Series | None
    report: Keywords
    notes: list[Notice]  # the warnings of the report's files
    safety: Safety = field(default_factory=Safety)
    validate: Callable[..., CrossValidation] | None = None

    def results(
        self,
        fit: Callable[[str, "Model", Keywords], Result],
        further: Callable[[str, str, Result], None] = lambda *_: None,
    ) -> Iterator[tuple[str, Result]]:
        """Each job's result in turn, where ``fit`` gives that of a model.

        Of several indicators, the first is the job's result. ``further`` is given each of the
        others, after its own key and the job's name.
        """

        def first(name: str, found: Result | Indicators) -> Result:
            if isinstance(found, Result):
                return found
            (_, result), *others = found.items()
            for key, other in others:
                further(key, name, other._derive(self.jobs[name].notes))
            return result

        done: dict[str, Result] = {}
        for name, job in self.jobs.items():
            with within(place_of(name)):
                start = done[job.start] if isinstance(job.start, str) else job.start
                if isinstance(start, Waiting | Averaged):
                    start = start.built(done)
                if not isinstance(start, Result | dict):
                    start = fit(name, start, job.entry.fit)
                result = first(name, start)._derive(job.notes)
                for hook in job.hooks:
                    with within(hook.function):
                        result = first(name, hooked(result, hook))
            done[name] = result
            yield name, result

    def further_tables(self, results: Mapping[str, Result]) -> dict[str, dict[str, Result]]:
        """The results that need a report of their own, by the outcomes that it is about.

        Those are the tables that rest on earlier ones, with any other result of the same cells.
        """

        def columns(name: str) -> set[object]:
            return set(results[name].estimates.index.names)

        shown = [columns(name) for name in results if self.jobs[name].entry.compared]
        taken, found = shown[:1], {}
        for name, result in results.items():
            if isinstance(self.jobs[name].start, Waiting) and columns(name) not in taken:
                taken.append(columns(name))
                key = "_".join(map(str, result.estimates.index.names[1:]))
                found[key] = {one: results[one] for one in results if columns(one) == taken[-1]}
        return found

    def compare(self, results: Mapping[str, Result], with_truth: bool = True) -> Comparison:
        """The comparison of those that the report shows."""
        shown = {name: result for name, result in results.items() if self.jobs[name].entry.compared}
        with within("[report]"):
            least, hide, _ = self.safety
            comparison = compare_beside(
                shown, self.truth if with_truth else None, least, hide, results.values()
            )
        notes = [*comparison.warnings, *self.notes]
        return replace(comparison, warnings=public_notes(notes) if hide else notes)


def prepare(spec: Spec) -> Plan:
    """Raises for any fault in the spec or its data. Nothing is sampled and nothing is written."""
    arguments = Arguments(Files(spec.folder, spec.document), {})
    jobs = jobs_of(spec.entries, arguments)
    with within("[report]"):
        report = arguments.resolve(spec.report, parameters(Comparison.to_html, skip=2))
        safety = Safety(**{key: report.pop(key) for key in Safety._fields if key in report})
        read_flag("microdata", safety.microdata)
        check_whole("min_respondents", safety.min_respondents)
    plan = Plan(jobs, report.pop("truth", None), report, arguments.files.take_notes(), safety)
    _rehearse(plan)
    return plan


def jobs_of(entries: Mapping[str, Entry], arguments: Arguments) -> dict[str, Job]:
    """With their files read, their models built and their baselines run."""
    jobs: dict[str, Job] = {}
    for name, entry in entries.items():
        with (
            within(place_of(name)),
            explained_by(entry.notes.copy),
            explained_by(arguments.files.take_notes),
        ):
            jobs[name] = job = job_of(entry, arguments, list(jobs))
        if entry.start.function == "direct" and isinstance(job.start, Result):
            arguments.direct[name] = job.start
    return jobs


def job_of(entry: Entry, arguments: Arguments, above: list[str]) -> Job:
    """One of them, which may rest on those ``above``."""
    kind, given = entry.start.function, entry.start.arguments
    if kind == "from":
        start = given[kind]
    elif kind == "average":
        parts = given[kind]
        start = Averaged(parts if isinstance(parts, Mapping) else dict.fromkeys(parts, 1.0))
    elif kind == "load":
        start = load_result(arguments.files.path(given[kind]))
    elif kind == "table" and (names := _earlier_tables(given.get("margins"), above)):
        others = {key: value for key, value in given.items() if key != "margins"}
        start = Waiting(arguments.resolve(others, parameters(function_called(kind))), names)
    else:
        function = function_called(kind)
        start = function(**arguments.resolve(given, parameters(function)))
    hooks = []
    for hook in entry.hooks:
        with within(hook.function):
            known = parameters(function_called(hook.function), skip=1)
            hooks.append(Call(hook.function, arguments.resolve(hook.arguments, known)))
    return Job(start, entry, hooks, [*entry.notes, *arguments.files.take_notes()])


def _earlier_tables(margins: object, above: list[str]) -> list[str]:
    """The estimators in ``margins = { from = ... }``, which is one name or a list."""
    if not isinstance(margins, Mapping) or "from" not in margins:
        return []
    with within("margins"):
        check_keys(margins, ["from"])
        names = margins["from"] if isinstance(margins["from"], list) else [margins["from"]]
        for name in names or [names]:
            if name not in above:
                hint = suggestion(str(name), above)
                raise InputError(f"from must name a table above it, not {name!r}.{hint}")
    return names


def hooked(result: Result, hook: Call) -> Result | Indicators:
    """A hook that gives a table adds it to the result's own."""
    output = function_called(hook.function)(result, **hook.arguments)
    if isinstance(output, Result | dict):
        return output
    earlier = sum(name.startswith(hook.function) for name in result.tables)
    name = f"{hook.function} {earlier + 1}" if earlier else hook.function
    return replace(result, tables={**result.tables, name: pd.DataFrame(output)})


def _rehearse(plan: Plan) -> None:
    """Hooks and the report check their data against a result, so they are given a stand-in."""
    with suppress(NotImplementedError), np.errstate(all="ignore"):
        results = dict(plan.results(rehearsed))
        for table in plan.further_tables(results).values():
            results = {name: result for name, result in results.items() if name not in table}
        lineup = line_up(plan.compare(results))
        with within("[report]"):
            _check_report(plan.report, lineup.index, lineup.rows.kind == "area_period")


def rehearsed(_name: str, model: "Model", options: Keywords) -> Result:
    """A stand-in for a model's result."""
    from saeme_pymc.specs.stand_in import stand_in  # it imports PyMC

    return stand_in(model, options)


def _check_report(report: Keywords, index: pd.Index, over_time: bool) -> None:
    checked_bands(report.get("cv_bands", BANDS))
    if "regions" in report:
        by_area(report["regions"], index, "regions", over_time=over_time)
    if "sizes" in report:
        numbers_by_area(report["sizes"], index, "sizes", over_time=over_time)
    if "boundaries" in report:
        read_boundaries(report["boundaries"], index.unique(0))
