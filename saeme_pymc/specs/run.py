"""Carrying out a plan, and telling the user how it went."""

import sys
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from saeme_pymc.errors import listing
from saeme_pymc.progress import say
from saeme_pymc.reports.comparison import Comparison
from saeme_pymc.reports.display import scored_text
from saeme_pymc.results.disclosure import exposure_of
from saeme_pymc.results.lineup import are_one
from saeme_pymc.results.public import public
from saeme_pymc.results.result import Result
from saeme_pymc.specs.calls import Keywords
from saeme_pymc.specs.manifest import Content, Manifest
from saeme_pymc.specs.outputs import (
    OUTPUTS,
    further_folders,
    make_folder,
    result_paths,
    write_outputs,
)
from saeme_pymc.specs.plan import Averaged, Plan, Waiting
from saeme_pymc.studies.validated import CrossValidation

if TYPE_CHECKING:
    from saeme_pymc.factories.model import Model


def run(plan: Plan, out: Path, quiet: bool) -> dict[str, Result]:
    """Fit, write and print."""

    def fit(name: str, model: "Model", options: Keywords) -> Result:
        say(f"Fitting {name}", not quiet)
        silence: Keywords = {"progress": False} if quiet else {}
        return model.fit(**options | silence)

    def save(result: Result, path: Path) -> None:
        exposure = exposure_of(result, plan.safety.min_respondents, results.values())
        if not plan.safety.microdata or not exposure.is_any:
            content: Content = "estimates"
            result = public(result, exposure)
        else:
            content = "microdata"
        with manifest.writing({path: content}) as drafts:
            result.save(drafts[path])

    def save_further(key: str, name: str, result: Result) -> None:
        further[key][name] = result
        folder = further_folders(further, out / "indicators")[key]
        make_folder(folder)
        save(result, result_paths(further[key], folder)[name])

    make_folder(out)
    paths, results, manifest = result_paths(plan.jobs, out), dict[str, Result](), Manifest(out)
    further: dict[str, dict[str, Result]] = defaultdict(dict)
    for name, result in plan.results(fit, save_further):
        save(result, paths[name])
        results[name] = result
    tables, main = plan.further_tables(results), _sorted_out(results, further, save_further)
    apart = {name for some in tables.values() for name in some}
    comparison = plan.compare({name: main[name] for name in main if name not in apart})
    for key, folder in further_folders(tables, out / "tables").items():
        make_folder(folder)
        for name, path in result_paths(tables[key], folder).items():
            save(tables[key][name], path)
    reports = {out: (comparison, plan.report)}
    reports |= _further_reports(plan, further, out / "indicators")
    reports |= _further_reports(plan, tables, out / "tables")
    validation = None
    if plan.validate is not None:
        say("Cross-validating", not quiet)
        validation = plan.validate(progress=not quiet)
    _write_reports(reports, validation, manifest, plan.safety.suppress, quiet)
    notes = {name: list(result.warnings) for name, result in results.items()}
    for name, result in (pair for some in further.values() for pair in some.items()):
        notes[name] += [note for note in result.warnings if note not in notes[name]]

    if not quiet:
        print(scored_text(comparison.advice, [], comparison.table), end="\n\n", flush=True)
        if validation is not None:
            advice = f"By cross-validation: {validation.advice}"
            print(scored_text(advice, [], validation.table), end="\n\n", flush=True)
    general = [*comparison.warnings, *(validation.warnings if validation else [])]
    warn({**notes, "": [*general, *_folder_notes(manifest)]})
    if not quiet:
        print(f"Wrote {out / 'report.html'}, with estimates.csv, estimates.xlsx and results/.")
        if safe := manifest.holding("estimates"):
            print(f"These hold no microdata, and may be published: {listing(safe, 20)}.")
    return results


def _write_reports(
    reports: dict[Path, tuple[Comparison, Keywords]],
    validation: CrossValidation | None,
    manifest: Manifest,
    suppress: bool,
    quiet: bool,
) -> None:
    files: dict[Path, Content] = {}
    for folder, (comparison, _) in reports.items():
        thin = not suppress and any(few.any() for few in comparison._few.values())
        files |= {folder / name: "few respondents" if thin else "estimates" for name in OUTPUTS}
        if comparison._is_exposed and not thin:  # as by the units' residuals, or a cluster's label
            tallies = any(fit._context.estimand.is_count for fit in comparison.results.values())
            files |= {folder / name: "microdata" for name in OUTPUTS[0 if tallies else 1 :]}
    with manifest.writing(files, last=True) as drafts:
        for place, (folder, (comparison, options)) in enumerate(reports.items()):
            say(f"Writing {folder}" if place else "Writing the report", not quiet)
            write_outputs(comparison, folder, options, drafts, None if place else validation)


def _folder_notes(manifest: Manifest) -> list[str]:
    advice = {
        "These files hold microdata, and must be kept as confidential as the sample: {}. To save "
        "results without them, put microdata = false in [report]. For the report and its "
        "tables, put suppress = true.": manifest.holding("microdata"),
        "These files show direct estimates from very few respondents, so do not publish them as "
        "they are: {}.": manifest.holding("few respondents"),
        "These files are from an earlier run, and may hold microdata: {}.": manifest.left_over(),
    }
    return [note.format(listing(names, 20)) for note, names in advice.items() if names]


def _sorted_out(
    results: dict[str, Result],
    further: dict[str, dict[str, Result]],
    add: Callable[[str, str, Result], None],
) -> dict[str, Result]:
    """Those of the main report. An estimator of a further indicator joins that one's instead."""
    kinds = {key: next(iter(some.values())) for key, some in further.items()}
    with_several = {name for some in further.values() for name in some}
    main = dict(results)
    for name, result in results.items():
        if name in with_several or result._context.estimand.statistic is None:
            continue
        if key := next((key for key, one in kinds.items() if are_one(result, one)), None):
            add(key, name, main.pop(name))
    return main


def _further_reports(
    plan: Plan, groups: dict[str, dict[str, Result]], parent: Path
) -> dict[Path, tuple[Comparison, Keywords]]:
    reports = {}
    for key, folder in further_folders(groups, parent).items():
        if any(plan.jobs[name].entry.compared for name in groups[key]):
            title = {"title": f"{plan.report['title']}: {key}"} if "title" in plan.report else {}
            reports[folder] = plan.compare(groups[key], with_truth=False), plan.report | title
    return reports


def tell_checked(plan: Plan | None, quiet: bool) -> None:
    """What is known before sampling."""
    notes = {}
    for name, job in plan.jobs.items() if plan else ():
        notes[name] = list(job.notes)
        if isinstance(job.start, Result):
            notes[name] += job.start.warnings
        elif isinstance(job.start, dict):
            notes[name] += dict.fromkeys(
                note for one in job.start.values() for note in one.warnings
            )
        elif not isinstance(job.start, str | Waiting | Averaged):
            notes[name] += job.start._blueprint.notes
    warn(notes | {"": plan.notes if plan else []})
    if not quiet:
        print("The spec and its data passed every check. Nothing was sampled or written.")


def warn(notes: Mapping[str, Sequence[str]]) -> None:
    """Each warning once, with all the estimators that gave it."""
    givers: dict[str, list[str]] = {}
    for name, some in notes.items():
        for note in some:
            givers.setdefault(note, []).append(name)
    for text, names in givers.items():
        source = f" ({'; '.join(filter(None, names))})" if any(names) else ""
        print(f"Warning{source}: {text}", file=sys.stderr)
