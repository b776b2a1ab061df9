"""A spec's ``[cross_validate]``: its estimators, run again on parts of the survey's file."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from functools import partial

import pandas as pd

from saeme_pymc.baselines import direct
from saeme_pymc.errors import InputError, held_warnings, listing
from saeme_pymc.inputs.sampling_design import Design, one_design
from saeme_pymc.results.result import Result
from saeme_pymc.specs.arguments import Arguments, read_design_table
from saeme_pymc.specs.calls import Keywords, check_keys, check_types, parameters, within
from saeme_pymc.specs.files import Files
from saeme_pymc.specs.plan import Plan, jobs_of
from saeme_pymc.specs.spec import Spec
from saeme_pymc.studies.validation import cross_validate

_OPTIONS = ("folds", "hold_out", "seed", "workers", "client")


def with_validation(plan: Plan, spec: Spec) -> Plan:
    """Its keys and its folds are checked now, on the direct estimator alone."""
    if spec.cross_validate is None:
        return plan
    with within("[cross_validate]"):
        options = dict(spec.cross_validate)
        check_keys(options, ("direct", *_OPTIONS))
        given = _survey(spec, options.pop("direct", None))
        check_types(options, parameters(cross_validate))
        short = Design(**{f.name: given[f.name] for f in fields(Design) if f.name in given})
        stated = read_design_table(given["design"]) if "design" in given else None
        survey = Files(spec.folder, spec.document).table(given["sample"])
        columns: Keywords = {key: given.get(key) for key in ("outcome", "area")}
        columns["design"] = one_design(stated, short)
        trial = {"direct": lambda sample, _seed: direct(sample=sample, **columns)}
        here: Keywords = {"workers": 1, "client": None, "progress": False}
        with held_warnings():
            cross_validate(trial, survey, **columns, **options | here)
    by_area = options.get("hold_out") == "areas"  # which no direct estimator reaches
    estimators = {
        name: partial(_refit, spec, name, given["sample"])
        for name, entry in spec.entries.items()
        if entry.compared and not (by_area and entry.start.function == "direct")
    }
    return replace(plan, validate=partial(cross_validate, estimators, survey, **columns, **options))


def _survey(spec: Spec, name: object) -> Keywords:
    """The arguments of the direct estimator that says what the survey is."""
    starts = {key: entry.start for key, entry in spec.entries.items()}
    names = [key for key, start in starts.items() if start.function == "direct"]
    name = names[0] if name is None and len(names) == 1 else name
    if not isinstance(name, str) or name not in names:
        raise InputError(
            'direct must name the estimator = "direct" that reads the survey. '
            + (f"They are {listing(names)}." if names else "Add one.")
        )
    given = starts[name].arguments
    if given.get("statistic", "mean") not in ("mean", "proportion") or {"by", "time"} & {*given}:
        raise InputError(f"Cross-validation judges each area's mean, and {name} is not one.")
    return given


def _refit(spec: Spec, name: str, source: object, sample: pd.DataFrame, seed: int) -> Result:
    """One estimator, after those that it rests on, with ``sample`` in place of the file."""
    needed = {name}
    for other, entry in reversed(spec.entries.items()):
        if other in needed:
            needed |= set(_texts([call.arguments for call in (entry.start, *entry.hooks)]))
    entries = {key: entry for key, entry in spec.entries.items() if key in needed}
    files = Files(spec.folder, spec.document)
    files.substitute(source, sample)
    plan = Plan(jobs_of(entries, Arguments(files, {})), None, {}, [])
    quiet: Keywords = {"seed": seed, "progress": False}
    return dict(plan.results(lambda _name, model, options: model.fit(**options | quiet)))[name]


def _texts(node: object) -> Iterator[str]:
    """Whatever could be the name of another estimator."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, Mapping | list):
        for child in [*node, *node.values()] if isinstance(node, Mapping) else node:
            yield from _texts(child)
