"""What each release did: its public names, spec keys, log-densities and baselines' results.

``released/`` has a folder for each release's commit. Run as a script on a release, with its commit
as the argument, this file records it. It never replaces a record.
"""

import inspect
import json
import re
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from helpers import density_of
from result_kinds import AREAS, KINDS, MARGINS, PANEL, POPULATION, SAMPLE, TOTALS

import saeme_pymc as sae
from saeme_pymc.numerics.normals import Hint
from saeme_pymc.specs import calls

FOLDER = Path(__file__).parent / "released"
RELEASES = ["7377fdc", "d2973ee"]
BASELINES = [
    *(kind for kind in KINDS if kind in sae.baselines.__all__),
    *("direct_by_period", "spatial_rao_yu", "ybarra_lohr_at_zero", "pseudo_eblup", "corrected_knn"),
]
SPEC_TABLES = {
    **{name: calls.function_called(name) for name in calls.FACTORIES + calls.BASELINES},
    **{name: calls.function_called(name) for name in calls.HOOKS},
    **{"fit": sae.Model.fit, "report": sae.Comparison.to_html, "smooth": sae.smooth_variances},
}

_ROW = np.arange(len(SAMPLE))
_RATES = AREAS.assign(y=AREAS["y"] / 30, size=20 + np.arange(12), z=1 + np.arange(12) / 10)
_UNITS = SAMPLE.assign(
    high=SAMPLE["y"] > 12,
    w=SAMPLE["x"] + np.cos(_ROW * 2.3),
    level=np.sin(_ROW % 12) + 0.3 * np.cos(_ROW**2 * 0.7),
    three=np.array(list("pqr"))[(_ROW**2 // 7) % 3],
    weight=2 + np.sin(_ROW),
    home=_ROW % 36,
    band=_ROW // 20,
    tries=3 + _ROW % 4,
    hits=(_ROW**2 // 5) % 4,
)
_GROUPED = AREAS.assign(region=np.arange(12) // 3)
_WAVES = PANEL.assign(region=np.arange(36) % 4, rate=PANEL["y"] / 30, size=25)
_HORVITZ = _UNITS.value_counts(["area", "z", "job"]).mul(2.5).reset_index(name="total").assign(n=8)
_CHAIN = [*zip(AREAS["area"][:-2], AREAS["area"][1:-1], strict=True), ("11", None)]
_MATRIX = {"z": [[0.9, 0.1], [0.2, 0.8]]}
_OWN_PRIORS = {
    "w": {"dist": "StudentT", "nu": 4, "mu": 0, "sigma": 2},
    "v": {"dist": "HalfNormal", "sigma": 2},
    "sigma_area": {"dist": "InverseGamma", "alpha": 3, "beta": 2, "on": "variance"},
}


def _area(formula, data=AREAS, **options):
    options = {"area": "area", "sampling_var": 0.5} | options
    return lambda: sae.area_level(formula, data, **options)


def _rate(**options):
    return _area("y ~ me(w, var=0.1)", _RATES, sampling_var=None, effective_size="size", **options)


def _masked(formula, records=POPULATION, **options):
    options |= {"area": "area", "sampling_var": 0.5, "transition": _MATRIX}
    return lambda: sae.masked_area_level(formula, AREAS, records=records, **options)


def _unit(formula, **options):
    return lambda: sae.unit_level(formula, _UNITS, area="area", **options)


def _over_time(formula, **options):
    return _area(formula, _WAVES, time="quarter", **options)


def _table(sample=_UNITS, **options):
    options = {"outcome": "job", "by": ["z"], "area": "area", "totals": TOTALS} | options
    return lambda: sae.table(sample, margins=MARGINS, **options)


_REGISTER = {"population": POPULATION, "transition": _MATRIX}
MODELS = {
    "area": _area("y ~ w + v"),
    "area, structural": _area("y ~ me(w, var=0.1, cov={v: 0.01}) + me(v, var=0.05)"),
    "area, functional": _area("y ~ me(w, var=0.1) + v", errors="functional"),
    "area, paper": _area("y ~ me(w, var=0.1)", priors="paper"),
    "area, own priors": _area("y ~ w + v", priors=_OWN_PRIORS),
    "area, neighbours": _area("y ~ w", neighbours=_CHAIN),
    "area, heavy tails": _area("y ~ w", _RATES, heavy_tails=True, area_scale="z"),
    "area, latent": _area("y ~ me(w, var=0.1)", marginalise=False),
    "area, log": _area("y ~ w", transform="log"),
    "area, logit": _rate(transform="logit", neighbours=_CHAIN, heavy_tails=True),
    "area, arcsine": _rate(transform="arcsine"),
    "masked": _masked("y ~ mc(z) + me(x, alpha=0.2)"),
    "masked, exact sum": _masked("y ~ mc(z) + v", POPULATION[:60], shares="uniform"),
    "masked, paper": _masked(
        "y ~ mc(z) + me(x, alpha=0.2)", shares="uniform", max_makeups=0, priors="paper"
    ),
    "unit": _unit("y ~ x"),
    "unit, neighbours": _unit("y ~ x", neighbours=_CHAIN, heavy_tails=True),
    "unit, unknown matrix": _unit("y ~ x + mc(three)", robust=False),
    "unit, paper": _unit("y ~ mc(three)", priors="paper", shares="uniform", robust=False),
    "unit, true labels": _unit("y ~ mc(z)", **_REGISTER, population_labels="true", robust=False),
    "unit, robust": _unit("y ~ x + mc(z)", **_REGISTER, population_labels="observed", robust=True),
    "unit, noisy": _unit("y ~ me(w, var=0.2) + me(level, per='area')"),
    "unit, true variance": _unit("y ~ me(w, true_var=1.0)"),
    "unit, binary": _unit("high ~ x", family="bernoulli"),
    "unit, binary with errors": _unit(
        "high ~ mc(z) + me(w, var=0.2)", family="bernoulli", transition=_MATRIX
    ),
    "table": _table(),
    "table, no totals": _table(outcome="three", totals=None, heavy_tails=True),
    "table, paper": _table(outcome="three", totals=None, priors="paper"),
    "table, weights": _table(weight="weight", effects="independent", heavy_tails=True),
    "table, estimates": _table(_HORVITZ, estimate="total", sample_size="n"),
}
_SURVEY = {"weight": "weight", "cluster": "home"}
LATER_MODELS = {
    "area, groups": _area("y ~ w + (1 | region)", _GROUPED),
    "area, groups and neighbours": _area(
        "y ~ me(w, var=0.1) + (1 | region)", _GROUPED, neighbours=_CHAIN, area_scale="w"
    ),
    "area, horseshoe": _area("y ~ w + v", priors="horseshoe"),
    "time": _over_time("y ~ me(x, var=0.1)", sampling_correlation=0.3),
    "time, groups": _over_time("y ~ x + (1 | region)", dynamics="random_walk", neighbours=_CHAIN),
    "time, logit": _over_time(
        "rate ~ x", transform="logit", sampling_var=None, effective_size="size"
    ),
    "unit, groups": _unit("y ~ x + (1 | band) + (1 | area:z)"),
    "unit, horseshoe": _unit("y ~ x + w + level", priors="horseshoe"),
    "unit, weights": _unit("y ~ x", weight="weight", population=POPULATION),
    "unit, survey": _unit("y ~ x + (1 | band)", **_SURVEY),
    "unit, binary survey": _unit("high ~ z", family="bernoulli", **_SURVEY),
    "unit, survey with errors": _unit(
        "y ~ mc(z) + me(w, var=0.2)", transition=_MATRIX, robust=False, **_SURVEY
    ),
    "unit, known matrix and a register": _unit(
        "y ~ x + mc(z)", **_REGISTER, population_labels="true", robust=False
    ),
    "unit, validated": _unit("y ~ mc(z)", validation={"z": "z"}, robust=True),
    "unit, binomial": _unit("hits ~ z + (1 | band)", family="binomial", trials="tries"),
    "unit, beta-binomial": _unit("hits ~ x", family="beta_binomial", trials="tries"),
    "unit, poisson": _unit("hits ~ me(w, var=0.2)", family="poisson", exposure="tries"),
    "unit, negative binomial": _unit("hits ~ x", family="negative_binomial"),
    "unit, flexible": _unit("y ~ x + mc(z)", transition=_MATRIX, residuals="flexible"),
    "unit, log": _unit("y ~ x", transform="log", residuals="normal"),
    "unit, Box-Cox": _unit("y ~ x + me(w, var=0.2)", transform="box_cox", power=0.5),
    "unit, normal scores": _unit("y ~ x + (1 | band)", transform="normal_scores"),
    "table, clusters": _table(cluster="home", neighbours=_CHAIN),
}


def signatures(name="sae", thing=sae):
    """Every public name, with its parameters if it has any."""
    found = {name: None}
    if inspect.isfunction(thing):
        found[name] = [
            [p.name, p.kind.name, None if p.default is p.empty else _text(p.default)]
            for p in inspect.signature(thing).parameters.values()
        ]
    elif inspect.ismodule(thing):
        for member in thing.__all__:
            found |= signatures(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        fields = list(getattr(thing, "__annotations__", ()))
        for member in (*fields, *vars(thing)):
            if not member.startswith("_"):
                found |= signatures(f"{name}.{member}", vars(thing).get(member))
        found[name] = [field for field in fields if not field.startswith("_")]
    return found


def _text(default):
    return re.sub(r"<function (\w+) at \w+>", r"\1", repr(default))


def _fixed_svd(matrix, order, svd=np.linalg.svd, **options):
    """The sampler's axes are singular vectors, whose signs depend on the build of LAPACK.

    Those of equal singular values, as one covariate gives, are turned by rounding too.
    """
    left, sizes, right = svd(matrix, **options)
    places = np.arange(right.shape[1])
    for size in sizes:
        tied = np.isclose(sizes, size, rtol=1e-9, atol=0)
        turn = np.linalg.eigh(right[tied] * order * places @ right[tied].T)[1]
        left[:, tied], right[tied] = left[:, tied] @ turn, turn.T @ right[tied]
    signs = np.sign(right @ np.sqrt(2 + places))
    return left * signs, sizes, right * signs[:, None]


class _ReleasedGuide:
    """The coordinates in which the unit-level points were recorded. The posterior has none."""

    before, rotation, sigmas = (), None, None

    def __init__(self, data):
        self.data, self.after = data, [(data.effects[0], self)]

    def information(self, named):
        return None

    def hint(self, named):
        data, categories = self.data, self.data.categories
        units, y = data.sample.units, data.sample.outcome
        likely = categories.first_guess(units, data.shares.held(units))
        explained = named["beta"] @ units.means(categories.expected_matrix(units, likely)).T
        if data.likelihood.is_linear:
            return Hint(-explained + units.means(y), units.sizes / named["sigma_unit"] ** 2)
        mean = (units.means(y) * units.sizes + y.mean()) / (units.sizes + 1)
        return Hint(-explained + np.log(mean / (1 - mean)), units.sizes * mean * (1 - mean))


class _NoGuide:
    """Plain standard scores, the coordinates of every later record."""

    before, rotation, sigmas = (), None, None

    def __init__(self, data):
        self.after = [(effect, self) for effect in data.of_population.effects]

    def information(self, named):
        return None

    def hint(self, named):
        return Hint(0.0, 0.0)


def density_at_fixed_points(case, release):
    """Three rows of the gradient, then the log-density, around the sampler's start."""
    guide = _ReleasedGuide if release == RELEASES[0] else _NoGuide
    order = -1 if (release, case) == (RELEASES[0], "unit, binary with errors") else 1  # as recorded
    with (
        mock.patch("numpy.linalg.svd", partial(_fixed_svd, order=order)),
        mock.patch("saeme_pymc.factories.unit.build.model.guide_for", guide),
        mock.patch("saeme_pymc.factories.area.guide._FEW_LEVELS", 0),  # eigenvectors have no signs
    ):
        density = density_of((MODELS | LATER_MODELS)[case]())
    steps = 0.4 * np.sin(np.outer([1.0, 2.3, 3.7], 1 + np.arange(len(density.start))))
    return density.with_gradient(density.start + steps)


def baseline_tables(kind):
    result = KINDS[kind]()
    return {name: getattr(result, name).to_numpy(float) for name in ("estimates", "parameters")}


def spec_type(key, known):
    """What a spec is told to write for a key, or ``None`` if anything is passed on."""
    try:
        calls.check_types({key: ...}, known)
    except sae.InputError as error:
        return str(error).removeprefix(f"{key} must be ").removesuffix(", not Ellipsis.")
    return None


def spec_types(table):
    known = calls.parameters(SPEC_TABLES[table])
    return {key: spec_type(key, known) for key in known if key != "self"}


def recorded(name, release):
    return json.loads((FOLDER / release / f"{name}.json").read_text("utf-8"))


def every_entry(name):
    """Pairs of a release and a key of its record."""
    return [(release, key) for release in RELEASES for key in recorded(name, release)]


def _record(name, release, entries):
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist)}"
        for key, value in entries.items()
    ]
    (FOLDER / release).mkdir(exist_ok=True)
    with (FOLDER / release / f"{name}.json").open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaemeWarning)
    (commit,) = sys.argv[1:]
    records = {
        "signatures": signatures(),
        "spec_types": {table: spec_types(table) for table in SPEC_TABLES},
        "densities": {one: density_at_fixed_points(one, commit) for one in MODELS | LATER_MODELS},
        "baselines": {kind: baseline_tables(kind) for kind in BASELINES},
    }
    for name, entries in records.items():
        _record(name, commit, entries)
