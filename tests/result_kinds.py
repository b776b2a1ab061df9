"""A small result of every kind, on synthetic data.

Run as a script, it adds the files that ``formats/`` lacks for the current format. It never
replaces one: they stand for the files that users have saved.
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import saeme_pymc as sae
from saeme_pymc.results.writer import FORMAT

FOLDER = Path(__file__).parent / "formats"
TINY = {"seed": 1, "draws": 10, "tune": 60, "chains": 2, "progress": False}

# Plain arithmetic, so that the data stay the same whatever becomes of NumPy's generators.
_UNIT, _AREA = np.arange(240), np.arange(12)
PEOPLE = pd.DataFrame(
    {
        "area": [f"{i % 12:02d}" for i in _UNIT],
        "x": np.sin(_UNIT * 1.7) + _UNIT % 12 / 6,
        "z": np.where(np.sin(_UNIT**2) > _UNIT % 12 / 12 - 0.5, "a", "b"),
        "job": np.where(np.cos(_UNIT**2 * 0.3) > 0, "in work", "no work"),
        "big": _UNIT >= 150,
        "weight": np.where(_UNIT < 96, 2.5, np.nan),
    }
).assign(y=lambda p: 10 + p["x"] + 2 * (p["z"] == "b") + np.cos(_UNIT**2) + np.sin(_UNIT % 12))
SAMPLE, POPULATION = PEOPLE[:96], PEOPLE[["area", "x", "z"]]
AREAS = pd.DataFrame(
    {
        "area": PEOPLE["area"][:12],
        "y": 10 + _AREA / 3 + 2 * np.sin(_AREA**2),
        "w": _AREA / 2 + np.cos(_AREA),
        "v": np.sqrt(_AREA * 5 % 12),
    }
)
PANEL = PEOPLE[:36].assign(quarter=pd.period_range("2020", periods=3, freq="Q").repeat(12))
SIZES = pd.Series(20.0, pd.Index(AREAS["area"]))
MARGINS = PEOPLE.value_counts(["area", "z"]).reset_index()
TOTALS = PEOPLE.value_counts(["z", "job"]).reset_index()

_WEIGHTED = SAMPLE.assign(weight=2 + np.abs(SAMPLE["y"] - 9))
_GRADED = _WEIGHTED.assign(grade=np.digitize(SAMPLE["y"], [11, 13]))
_ROW = np.arange(len(SAMPLE))
_READ = SAMPLE.assign(
    again=SAMPLE["x"] + np.sin(_ROW) / 3,
    audited=(SAMPLE["y"] + np.cos(_ROW) / 2).where(_ROW % 2 == 0), said=_ROW % 2,
    checked=np.where(_ROW < 24, (_ROW % 2) ^ (_ROW % 11 == 0), np.nan),
    long=1.5 ** (_ROW % 4) + 30 * (_ROW == 5),
)  # fmt: skip
_READ_AREAS = AREAS.assign(v=0.1 + AREAS["v"] / 9, size=2 + _AREA % 5, again=np.sin(_AREA * 2))
_WAVES = PEOPLE[:48].assign(wave=_UNIT[:48] // 12)
_MATRIX = {"z": [[0.9, 0.1], [0.1, 0.9]]}
_CHAIN = list(zip(AREAS["area"][:-1], AREAS["area"][1:], strict=True))
_BY_AREA = {"data": AREAS, "area": "area", "sampling_var": 0.5}
_BY_UNIT = {"sample": SAMPLE, "area": "area", "population": POPULATION}
_MISCLASSIFIED = {**_BY_UNIT, "transition": _MATRIX, "population_labels": "observed"}
_CELLS = {"outcome": "job", "by": ["z"], "area": "area", "margins": MARGINS, "totals": TOTALS}

KINDS = {
    "direct": lambda: sae.baselines.direct("y", SAMPLE, area="area", weight="weight"),
    "fay_herriot": lambda: sae.baselines.fay_herriot("y ~ bs(w, df=3) + scale(v)", **_BY_AREA),
    "direct_by_period": lambda: sae.baselines.direct(
        "y", PEOPLE.assign(wave=_UNIT // 80, home=_UNIT % 48), area="area", time="wave",
        cluster="home",
    ),
    "spatial_rao_yu": lambda: sae.baselines.fay_herriot(
        "y ~ x", _WAVES, area="area", time="wave", sampling_var=0.05, sampling_correlation=0.2,
        neighbours=_CHAIN, transform="log",
    ),
    "ybarra_lohr_at_zero": lambda: sae.baselines.ybarra_lohr(
        "y ~ me(w, var=0.1)", **_BY_AREA | {"sampling_var": 5}
    ),
    "ybarra_lohr": lambda: sae.baselines.ybarra_lohr("y ~ me(w, var=0.1)", **_BY_AREA),
    "nested_error": lambda: sae.baselines.nested_error("y ~ poly(x, 2) + z", **_BY_UNIT),
    "pseudo_eblup": lambda: sae.baselines.nested_error(
        "y ~ x", **_BY_UNIT | {"sample": SAMPLE.assign(w=2 + np.sin(_UNIT[:96]))}, weight="w"
    ),
    "mc_simex": lambda: sae.baselines.mc_simex(
        "y ~ x + mc(z)", **_MISCLASSIFIED, simulations=5, seed=1
    ),
    "generalised_raking": lambda: sae.baselines.generalised_raking(SAMPLE, **_CELLS),
    "calibrated_knn": lambda: sae.baselines.calibrated_knn(
        PEOPLE.assign(y=PEOPLE["y"].where(PEOPLE["big"] | PEOPLE["weight"].notna())),
        outcome="y", features=["x", "z"], area="area", in_big_data="big", weight="weight",
        k=3, bootstraps=20, seed=1,
    ),
    "corrected_knn": lambda: sae.baselines.calibrated_knn(
        PEOPLE.assign(
            y=PEOPLE["y"].where(_UNIT % 5 < 2), weight=np.where(_UNIT % 5 < 2, 2.5, np.nan),
            recorded=0.9 * PEOPLE["y"] + np.sin(_UNIT) / 4,
        ),
        outcome="y", features=["x", "z"], area="area", in_big_data="big", weight="weight",
        k=3, seed=1, area_effect=True, big_outcome="recorded",
    ),
    "area_level": lambda: sae.area_level(
        "y ~ me(w, var=0.1) + scale(v)", **_BY_AREA, neighbours=_CHAIN
    ).fit(**TINY),
    "area_level_from_survey": lambda: sae.area_level(
        "y ~ me(x) + w", AREAS.drop(columns="y"), area="area",
        direct=sae.baselines.direct(["y", "x"], _WEIGHTED, area="area", weight="weight"),
    ).fit(**TINY),
    "true_covariate": lambda: sae.true_covariate(result_of("area_level_from_survey"), "x"),
    "area_level_over_time": lambda: sae.area_level(
        "y ~ me(x, var=0.1)", PANEL, area="area", time="quarter", sampling_var=0.5,
        sampling_correlation=0.3,
    ).fit(**TINY),
    "change": lambda: sae.change(result_of("area_level_over_time"), "2020Q1", "2020Q3"),
    "masked_area_level": lambda: sae.masked_area_level(
        "y ~ mc(z) + me(x, alpha=0.2)", **_BY_AREA, records=POPULATION, transition=_MATRIX
    ).fit(**TINY),
    "unit_level": lambda: sae.unit_level("y ~ x + mc(z)", **_MISCLASSIFIED).fit(**TINY),
    "unit_level_transformed": lambda: sae.unit_level(
        "y ~ x + mc(z)", **_MISCLASSIFIED, transform="normal_scores", validation={"z": "z"}
    ).fit(**TINY),
    "unit_level_with_terms": lambda: sae.unit_level(
        "y ~ s(x, k=5) + (1 + x | area) + area_means()", **_BY_UNIT, spread="z"
    ).fit(**TINY),
    "unit_level_over_time": lambda: sae.unit_level(
        "y ~ x", SAMPLE.assign(wave=_UNIT[:96] // 48), area="area", time="wave"
    ).fit(**TINY),
    "table": lambda: sae.table(SAMPLE, **_CELLS).fit(**TINY),
    "indicator": lambda: sae.indicators(
        result_of("unit_level"), POPULATION, ["mean", "gini"], draws=10
    )["mean"],
    "empirical_best": lambda: sae.baselines.empirical_best(
        "y ~ x", **_BY_UNIT, indicators="mean", bootstraps=5, seed=1
    )["mean"],
    "greg": lambda: sae.baselines.greg("y ~ x", **_BY_UNIT),
    "table_on_another": lambda: sae.table(
        SAMPLE.assign(high=SAMPLE["y"] > 12, home=_UNIT[:96] // 24), outcome=["job", "high"],
        by="z", area="area", margins=result_of("table"), cluster="home", neighbours=_CHAIN,
    ).fit(**TINY),
    "masked_with_missing": lambda: sae.masked_area_level(
        "y ~ mc(z) + me(x, alpha=0.2)", **_BY_AREA, transition=_MATRIX,
        records=POPULATION.assign(z=POPULATION["z"].where(_UNIT % 5 > 0)),
    ).fit(**TINY),
    "unit_level_with_errors": lambda: sae.unit_level(
        "me(y) ~ me(x, repeats=[again]) * z", **_BY_UNIT | {"sample": _READ},
        validation={"y": "audited"},
    ).fit(**TINY),
    "unit_level_misreported": lambda: sae.unit_level(
        "mc(said) ~ me(long, cv=0.2) + x", **_BY_UNIT | {"sample": _READ}, family="bernoulli",
        validation={"said": "checked"},
    ).fit(**TINY),
    "area_level_with_errors": lambda: sae.area_level(
        "y ~ me(w, var=v, df=3) + me(size, cv=0.1) + me(again, var=0.1, berkson=True)",
        **_BY_AREA | {"data": _READ_AREAS},
    ).fit(**TINY),
    "categorical": lambda: sae.unit_level(
        "grade ~ mc(z)", **_BY_UNIT | {"sample": _GRADED}, family="categorical", transition=_MATRIX,
        population_labels="true",
    ).fit(**TINY),
    "ordinal": lambda: sae.unit_level(
        "grade ~ x", **_BY_UNIT | {"sample": _GRADED}, family="ordinal", weight="weight"
    ).fit(**TINY),
    "derived": lambda: sae.derive(result_of("ordinal"), "`2` / (`0` + `1` + `2`)"),
    "benchmarked": lambda: sae.benchmark(result_of("area_level"), 12.0, sizes=SIZES),
    "average": lambda: sae.average([result_of("area_level"), result_of("masked_area_level")]),
    "aggregated": lambda: sae.aggregate(result_of("table"), ["z", "job"]),
}  # fmt: skip

NEW_AREAS = {
    "spatial_rao_yu": _WAVES[20:30],
    "ybarra_lohr_at_zero": AREAS[3:8],
    "area_level_over_time": PANEL[:20],
    **dict.fromkeys(["fay_herriot", "ybarra_lohr", "area_level", "masked_area_level"], AREAS[3:8]),
    **dict.fromkeys(["nested_error", "pseudo_eblup", "mc_simex", "unit_level"], POPULATION),
    "masked_with_missing": AREAS[3:8],
    "unit_level_transformed": POPULATION,
    "unit_level_with_terms": POPULATION,
    "unit_level_with_errors": POPULATION,
    "categorical": POPULATION,
    "ordinal": POPULATION,
    "unit_level_misreported": POPULATION,
    "area_level_with_errors": _READ_AREAS[3:8],
    "unit_level_over_time": POPULATION.assign(wave=1),
}


@cache
def result_of(kind):
    return KINDS[kind]()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaemeWarning)
    for kind in sys.argv[1:] or KINDS:
        major = result_of(kind).provenance["versions"]["pymc"].split(".")[0]
        path = FOLDER / str(FORMAT) / f"{kind}.pymc{major}.nc"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            result_of(kind).save(path)
