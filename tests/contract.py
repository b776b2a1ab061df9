"""A way to call every estimator and hook on one survey, in which some respondents are alone."""

from functools import cache

import numpy as np
import pandas as pd

import saeme_pymc as sae

FIT = {"seed": 1, "draws": 60, "tune": 80, "chains": 1, "cores": 1, "progress": False}
CANARY, SECRETS = "Canary", (73191.357, 41877.913)  # a label, and values, that only they have

_RNG, _ROW = np.random.default_rng(0), np.arange(720)
_OTHERS = pd.DataFrame({"area": [f"a{i % 10}" for i in _ROW], "year": 1 + _ROW // 10 % 3})
_OTHERS = _OTHERS.assign(
    x=_RNG.normal(size=720), z=_RNG.choice(["p", "q"], 720), job=_RNG.choice(["in", "out"], 720),
    home=[f"h{i % 60}" for i in _ROW], club=[f"c{i % 7}" for i in _ROW], active=1,
    trade=_RNG.choice(["farm", "shop"], 720), sampled=_ROW < 240, big=_ROW % 7 < 2,
)  # fmt: skip
_OTHERS["y"] = _RNG.normal(30000 + 3000 * _OTHERS.x + 900 * (_ROW % 10), 4000)
# One is all of their area, and the other is their area's only respondent, in a year of their own.
_LONE = pd.DataFrame({"area": ["whole", "thin"], "year": [2, 4], "y": SECRETS, "x": [0.5, -0.5]})
_LONE = _LONE.assign(
    z="p", job="in", home=[f"{CANARY} home", f"{CANARY} hut"], club=f"{CANARY} club", active=1,
    trade=f"{CANARY} trade", sampled=True, big=False,
)  # fmt: skip
_UNSAMPLED = _OTHERS[-20:].assign(area="thin", big=False)
PEOPLE = pd.concat([_OTHERS, _LONE, _UNSAMPLED], ignore_index=True)
_MATRIX = {"z": [[0.9, 0.1], [0.1, 0.9]]}


def _survey(people):
    return people[people.sampled].assign(weight=3.0)


def _direct(people, outcome="y", **options):
    return sae.baselines.direct(outcome, _survey(people), area="area", weight="weight", **options)


def _ratio(people):
    """The thin area has many rows, but only one in the ratio."""
    idle = people[(people.area == people.area.iloc[people.year.argmax()]) & ~people.sampled]
    people = pd.concat([people, idle.assign(sampled=True, active=0, y=0.0)])
    return _direct(people, statistic="ratio", denominator="active")


def _by_area(people, outcome="y"):
    areas = people.groupby("area", as_index=False).agg(w=("x", "mean"), trade=("trade", "min"))
    return {"data": areas, "area": "area", "direct": _direct(people, outcome)}


def _by_year(people):
    grid = pd.MultiIndex.from_product([people.area.unique(), [1, 2, 3, 4]], names=["area", "year"])
    second = people.sampled & (people.area == people.area.iloc[people.year.argmax()])
    earlier = people[~people.sampled & people.area.isin(people.area[second])]
    people = pd.concat([people, earlier.assign(sampled=True, year=1)])  # so that it has a change
    options = {"area": "area", "time": "year", "direct": _direct(people, time="year")}
    return {"data": grid.to_frame(index=False), **options}


def _by_unit(people):
    return {"sample": _survey(people), "area": "area", "population": census(people)}


def _read_twice(people):
    """The lone respondents are among those whose true outcome is known."""
    y, is_checked = people.y, people.y.isin(SECRETS) | (np.sin(3 * people.y) > 0.5)
    again, read = people.x + np.sin(y) / 2, y + 1200 * np.sin(7 * y)
    return people.assign(again=again, audit=y.where(is_checked), y=read)


def _banded(people):
    return people.assign(band=pd.cut(people.y, [0, 32e3, 36e3, 1e6], labels=["low", "mid", "top"]))


def _cells(people):
    margins = people.value_counts(["area", "z"]).reset_index()
    totals = people.value_counts(["z", "job"]).reset_index()
    return {"outcome": "job", "by": ["z"], "area": "area", "margins": margins, "totals": totals}


def _knn(people):
    known = people.assign(y=people.y.where(people.big | people.sampled))
    options = {"outcome": "y", "features": ["x", "z"], "area": "area", "in_big_data": "big"}
    weighted = known.assign(weight=np.where(people.sampled, 3.0, np.nan))
    return sae.baselines.calibrated_knn(weighted, **options, weight="weight", k=3, seed=1)


def census(people):
    return people.drop(columns=["y", "sampled", "big"])


_B = sae.baselines
# By the estimator's name, and after a comma whatever tells its cases apart.
ESTIMATORS = {
    "direct": _direct,
    "direct, total": lambda p: _direct(p, statistic="total"),
    "direct, median": lambda p: _direct(p, statistic="median"),
    "direct, ratio": _ratio,
    "direct, two outcomes by year": lambda p: _direct(p, ["y", "x"], time="year"),
    "direct, by job and calibrated": lambda p: _direct(p, by="job", calibrated_on="z + x"),
    "direct, each": lambda p: _direct(p.assign(x=p.x.mask(p.x > 1)), ["y", "x"], on_missing="each"),
    "direct, by year": lambda p: _by_year(p)["direct"],
    "fay_herriot": lambda p: _B.fay_herriot("y ~ w + trade", **_by_area(p)),
    "fay_herriot, by year": lambda p: _B.fay_herriot("y ~ 1", **_by_year(p)),
    "ybarra_lohr": lambda p: _B.ybarra_lohr("y ~ me(w, var=0.001)", **_by_area(p)),
    "nested_error": lambda p: _B.nested_error("y ~ x + trade", **_by_unit(p)),
    "greg": lambda p: _B.greg("y ~ x + trade", **_by_unit(p), weight="weight"),
    "mc_simex": lambda p: _B.mc_simex(
        "y ~ x + mc(z)", **_by_unit(p), transition=_MATRIX, population_labels="observed",
        simulations=3, seed=1,
    ),
    "empirical_best": lambda p: _B.empirical_best(
        "y ~ x", **_by_unit(p), indicators="mean", bootstraps=8, seed=1, progress=False
    )["mean"],
    "generalised_raking": lambda p: _B.generalised_raking(_survey(p), **_cells(p)),
    "calibrated_knn": _knn,
    "area_level": lambda p: sae.area_level(
        "y ~ me(x) + (1 | trade)", **_by_area(p, ["y", "x"])
    ).fit(**FIT),
    "area_level, by year": lambda p: sae.area_level("y ~ 1", **_by_year(p)).fit(**FIT),
    "masked_area_level": lambda p: sae.masked_area_level(
        "y ~ mc(z)", **_by_area(p), records=p[["area", "z"]], transition=_MATRIX
    ).fit(**FIT),
    "unit_level": lambda p: sae.unit_level("y ~ x + (1 | club)", **_by_unit(p)).fit(**FIT),
    "unit_level, clusters": lambda p: sae.unit_level(
        "y ~ x + trade", **_by_unit(p), cluster="home"
    ).fit(**FIT),
    "unit_level, terms": lambda p: sae.unit_level(
        "y ~ s(x, k=5) + (1 + x | club) + area_means()", **_by_unit(p), spread="x"
    ).fit(**FIT),
    "unit_level, validated": lambda p: sae.unit_level(
        "me(y) ~ me(x, repeats=[again])", **_by_unit(_read_twice(p)), validation={"y": "audit"}
    ).fit(**FIT),
    "unit_level, by year": lambda p: sae.unit_level("y ~ x", **_by_unit(p), time="year").fit(**FIT),
    "unit_level, categorical": lambda p: sae.unit_level(
        "band ~ x + (1 | club)", **_by_unit(_banded(p)), family="categorical", cluster="home"
    ).fit(**FIT),
    "unit_level, ordinal by year": lambda p: sae.unit_level(
        "band ~ x + trade", **_by_unit(_banded(p)), family="ordinal", time="year"
    ).fit(**FIT),
    "table": lambda p: sae.table(_survey(p), **_cells(p), cluster="home").fit(**FIT),
    "table, covariates": lambda p: sae.table(
        _survey(p), **_cells(p), covariates=_by_area(p)["data"], formula="~ me(w, var=0.001)"
    ).fit(**FIT),
}  # fmt: skip

SIZES = PEOPLE.groupby("area").size()
REGIONS = pd.Series([name if name in _LONE.area.to_list() else "rest" for name in SIZES.index])
REGIONS = REGIONS.set_axis(SIZES.index).rename("region")


def _sizes(result):
    estimand = result._context.estimand
    return None if estimand.pooling == "sum" or estimand.has_sizes else SIZES


def _benchmark(result):
    typical = result.estimates["estimate"].mean()
    if result._context.rows.categories is not None:
        means = result.estimates["estimate"].groupby(result.estimates.index.names[1:] or "band")
        return sae.benchmark(result, means.mean(), sizes=_sizes(result))
    if result._context.rows.periods is None:
        return sae.benchmark(result, typical, sizes=_sizes(result), method="difference")
    target = pd.Series(typical, pd.Index([1, 2, 3, 4], name="year"))
    return sae.benchmark(result, target, sizes=_sizes(result), method="difference")


def _aggregate(result):
    by = ["region", *result.estimates.index.names[1:]]
    return sae.aggregate(result, by, regions=REGIONS, sizes=_sizes(result))


def _rake(result):
    first = result.estimates.index.names[0]
    sums = result.estimates["estimate"].groupby(first).sum().round().rename("count")
    return sae.rake(result, sums.reset_index())


def _predict(result):
    """For one other area, so that the thin ones are in the fit and not in the rows."""
    rows = census(PEOPLE)[PEOPLE.area == "a1"].assign(area="new", w=0.0)
    return result.predict(rows if result._context.basis.by_unit else rows[:1], **_records(result))


def _records(result):
    takes = getattr(result._context.predictor, "keywords", ())
    return {"records": PEOPLE[["z"]][:30].assign(area="new")} if "records" in takes else {}


HOOKS = {
    "aggregate": _aggregate,
    "average": lambda result: sae.average({"a": result, "b": result}),
    "benchmark": _benchmark,
    "change": lambda result: sae.change(result, 1, 4),
    "change, relative": lambda result: sae.change(result, 1, 4, relative=True),
    "derive": lambda result: sae.derive({"a": result}, "2 * a"),
    "derive, one category": lambda result: sae.derive(result, "top"),
    "derive, ratio": lambda result: sae.derive(result, "top / (low + mid + top)"),
    "indicators": lambda result: sae.indicators(
        result, census(PEOPLE).assign(seen=PEOPLE.y.where(PEOPLE.sampled)), "median",
        observed="seen", draws=8, progress=False,
    )["median"],
    "poststratify": lambda result: sae.poststratify(result, census(PEOPLE), by=["area", "z"]),
    "predict": _predict,
    "rake": _rake,
    "true_covariate": lambda result: sae.true_covariate(result, "x"),
    "whole_numbers": sae.whole_numbers,
}  # fmt: skip


@cache
def estimated(name):
    return ESTIMATORS[name](PEOPLE)


def hooked(results):
    """Every hook on each result. One that does not apply must refuse, and say why."""
    found = {}
    for name, result in results.items():
        for key, hook in HOOKS.items():
            try:
                found[f"{name} → {key}"] = hook(result)
            except sae.InputError as error:
                assert str(error).count(".") >= 1 and len(str(error)) > 30, (name, key)
    return found


@cache
def descendants(name):
    """The estimator's result, the hooks' results from it, and theirs."""
    once = hooked({name: estimated(name)})
    return {name: estimated(name)} | once | hooked(once)
