"""A spec's ``[release]``: its indicators, fitted side by side and kept, and then its files."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from saeme_pymc.engine import Where, execute
from saeme_pymc.errors import InputError, held_warnings, listing
from saeme_pymc.progress import say
from saeme_pymc.publication.release import Release
from saeme_pymc.publication.tidy import metadata_beside, write_tidy
from saeme_pymc.releases.making import check_rules, earlier_contents, release
from saeme_pymc.releases.notes import own_notes
from saeme_pymc.releases.places import common_areas, geography_of
from saeme_pymc.results.result import Result
from saeme_pymc.specs.arguments import Arguments
from saeme_pymc.specs.calls import Keywords, explained_by, parameters, within
from saeme_pymc.specs.files import Files, is_file
from saeme_pymc.specs.indicators import Recipe, estimated, finished, recipe_of
from saeme_pymc.specs.manifest import Manifest
from saeme_pymc.specs.outputs import make_folder, result_paths
from saeme_pymc.specs.plan import rehearsed
from saeme_pymc.specs.run import warn
from saeme_pymc.specs.spec import INDICATORS, RELEASE_KEYS, Spec, place_of
from saeme_pymc.storage.loading import load_result

_FILES = ("index.html", "release.xlsx", "release.csv", "saved.release")
_SILENT: Keywords = {"progress": False}


class ReleasePlan(NamedTuple):
    """The indicators, the arguments of ``sae.release``, and where the fits run."""

    recipes: dict[str, Recipe]
    options: Keywords
    where: Where


def plan_release(spec: Spec, out: Path | None) -> ReleasePlan:
    """Raises for any fault in the spec or its data. Nothing is sampled and nothing is written."""
    arguments, given = Arguments(Files(spec.folder, spec.document), {}), spec.document["release"]
    with within("[release]"):
        where = Where(given.get("workers"), given.get("client"), progress=False)
        options = _options(spec, arguments)
    outcomes = [str(own.get("outcome")) for own in given["indicators"].values()]
    recipes = {}
    for name, indicator in spec.indicators.items():
        with within(place_of(name, INDICATORS)), explained_by(arguments.files.take_notes):
            recipes[name] = recipe_of(name, indicator, arguments, outcomes)
    plan = ReleasePlan(recipes, options, where)
    _rehearse(plan, {} if out is None else _paths(plan, out))
    return plan


def _options(spec: Spec, arguments: Arguments) -> Keywords:
    given = {key: spec.document[key] for key in ["title"] if key in spec.document}
    given |= {k: x for k, x in spec.document["release"].items() if k not in RELEASE_KEYS}
    del given["indicators"]
    known, sizes = parameters(release), given.pop("sizes", None)
    previous = given.pop("previous", None)
    options = arguments.resolve(given, known)

    def read(source: object) -> object:
        return arguments.resolve({"sizes": source}, known)["sizes"]

    if isinstance(sizes, Mapping) and not is_file(sizes) and all(map(is_file, sizes.values())):
        options["sizes"] = {name: read(source) for name, source in sizes.items()}
    elif sizes is not None:
        options["sizes"] = read(sizes)
    if previous is not None:
        options["previous"] = Release(earlier_contents(arguments.files.path(previous)), [])  # type: ignore[arg-type]
    rules = ("withhold_cv", "min_respondents", "allow")
    check_rules(*(options.get(key, known[key].default) for key in rules))
    own_notes(options.get("notes"), spec.indicators)
    return options


def _rehearse(plan: ReleasePlan, paths: Mapping[str, Path]) -> None:
    """What is not fitted yet has a stand-in, so that its data and the geography are checked now."""
    indexes, options = {}, plan.options
    for name, recipe in plan.recipes.items():
        if name not in paths or not paths[name].exists():
            with suppress(NotImplementedError), np.errstate(all="ignore"):
                indexes[name] = estimated(recipe, partial(rehearsed, name)).estimates.index
    if indexes:
        with within("[release]"):
            maps = options.get("regions"), options.get("names"), options.get("boundaries")
            geography_of(common_areas(indexes), *maps, has_whole=True)


def _paths(plan: ReleasePlan, out: Path) -> dict[str, Path]:
    """A fit's file is named by all that it rests on, so one that is there is still right."""
    stems = {name: path.stem for name, path in result_paths(plan.recipes, out).items()}
    return {
        name: out / "fits" / f"{stems[name]}.{recipe.key[:16]}.nc"
        for name, recipe in plan.recipes.items()
    }


def _fitted(recipe: Recipe) -> Result | InputError:
    """An error is handed back, so that the other indicators are still fitted and kept."""
    try:
        return estimated(recipe, lambda model, own: model.fit(**own | _SILENT))
    except InputError as error:
        return error


def run_release(plan: ReleasePlan, out: Path, quiet: bool) -> None:
    """Fit what is not kept in ``out``, and write the release there."""
    make_folder(out, "fits")
    paths, manifest, errors = _paths(plan, out), Manifest(out), list[InputError]()

    def keep(name: str, found: Result | InputError) -> None:
        if isinstance(found, InputError):
            errors.append(found)
            return
        for stale in paths[name].parent.glob(f"{Path(paths[name].stem).stem}.*.nc"):
            stale.unlink()
        with manifest.writing({paths[name]: "microdata"}) as drafts:
            found.save(drafts[paths[name]])
        say(f"Fitted {name}", not quiet)

    left = [name for name, path in paths.items() if not path.exists()]
    if kept := [name for name in paths if name not in left]:
        say(f"Unchanged, and not fitted again: {listing(kept, 20)}", not quiet)
    execute({name: partial(_fitted, plan.recipes[name]) for name in left}, keep, plan.where)
    if errors:
        raise InputError("\n".join(map(str, errors)))

    results, sizes = {}, plan.options.get("sizes")
    for name, recipe in plan.recipes.items():
        own = sizes.get(name) if isinstance(sizes, dict) else sizes
        results[name] = finished(recipe, load_result(paths[name]), plan.options.get("regions"), own)
    warn({name: [*plan.recipes[name].notes, *fit.warnings] for name, fit in results.items()})
    with within("[release]"), held_warnings():
        made = release(results, **plan.options)
    write_release(made, out / "release", manifest)
    warn({"": made.warnings})
    if not quiet:
        print(Release(made._contents, []), end="\n\n")
        print(
            f"Wrote {out / 'release'}, all of which may be published. Keep {out / 'fits'} private."
        )


def write_release(made: Release, folder: Path, manifest: Manifest) -> None:
    """Its files replace the earlier ones together, so that no two releases are mixed."""
    page, book, table, saved = (folder / name for name in _FILES)
    folder.mkdir(exist_ok=True)
    files = dict.fromkeys([page, book, table, metadata_beside(table), saved], "estimates")
    with manifest.writing(files, last=True) as drafts:  # type: ignore[arg-type]
        made.to_html(drafts[page])
        made.to_excel(drafts[book])
        made.save(drafts[saved])
        write_tidy(made._contents, drafts[table], drafts[metadata_beside(table)], table.name)
