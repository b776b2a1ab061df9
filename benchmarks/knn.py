"""Calibrated nearest neighbours against scikit-learn, and its memory on large registers."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from time import perf_counter

import numpy as np
import pandas as pd

import saeme_pymc as sae
from benchmarks.timing import figure, in_new_process, peak_gb, seconds
from models.calibrated_knn import census

_MOST_GB = 4
_LARGEST_K = 20


def _register(people: int, continuous: bool = False) -> pd.DataFrame:
    """The synthetic census at any size, with a 1% survey."""
    rng = np.random.default_rng(1)
    register = census.observe(rng, census.census(people), survey=people // 100)
    census.census.cache_clear()
    if continuous:
        register["age"] = 15 + 10 * (register["age"].cat.codes + rng.random(people))
    return register


def _estimator(register: pd.DataFrame, **options: object) -> Callable[[], sae.Result]:
    columns = {"outcome": "volunteer", "area": "area", "in_big_data": "big", "weight": "weight"}
    return partial(
        sae.baselines.calibrated_knn,
        register,
        features=census.FEATURES,
        seed=1,
        **columns,
        **options,
    )


def calibrated_knn_job(size: int) -> Callable[[], object]:
    """The paper's problem with ``size`` times the people: 300 combinations and 500 bootstraps."""
    return _estimator(_register(size * census.PEOPLE))


def direct_job(size: int) -> Callable[[], object]:
    """Two variables, strata and clusters: 20,000 units in 50 areas, both times ``size``."""
    rng, units = np.random.default_rng(1), size * 20_000
    cluster = np.arange(units) // 10
    sample = pd.DataFrame(rng.normal(size=(units, 2)), columns=["x", "y"]).assign(
        area=rng.integers(50 * size, size=units // 10)[cluster],
        cluster=cluster,
        stratum=cluster // 40,
        weight=rng.uniform(50, 150, units),
    )
    design = {"area": "area", "weight": "weight", "strata": "stratum", "cluster": "cluster"}
    return partial(sae.baselines.direct, ["x", "y"], sample, **design)


def _searches(
    register: pd.DataFrame, chosen: list[str]
) -> Iterator[tuple[np.ndarray, np.ndarray, list[bool]]]:
    """Donors, queries and nominal features of each search. One search serves all values of k."""
    codes = register[census.FEATURES].apply(lambda column: column.cat.codes).astype(float)
    missed, surveyed = ~register["big"], register["weight"].notna()
    donors, unseen = codes[missed & surveyed], codes[missed & ~surveyed]
    fold = np.arange(len(donors)) % 5
    for size in range(1, len(census.FEATURES) + 1):
        for subset in map(list, combinations(census.FEATURES, size)):
            values, nominal = donors[subset].to_numpy(), [name != "age" for name in subset]
            yield from ((values[fold != f], values[fold == f], nominal) for f in range(5))
    yield donors[chosen].to_numpy(), unseen[chosen].to_numpy(), [name != "age" for name in chosen]


def _pair_distance(a: np.ndarray, b: np.ndarray, nominal: list[bool]) -> float:
    return sum(
        x != y if coded else abs(x - y) / (1 + max(x, y))
        for x, y, coded in zip(a.tolist(), b.tolist(), nominal, strict=True)
    )


def _scikit_learn_seconds(
    register: pd.DataFrame, chosen: list[str], one_in: int
) -> tuple[float, float]:
    """Its searches alone: with the distance as its metric, and with NumPy's distance matrices.

    The first would take minutes, so it is timed on one query in ``one_in`` and scaled up.
    """
    from sklearn.neighbors import NearestNeighbors

    from saeme_pymc.baselines.knn.distance import distances

    as_metric = precomputed = 0.0
    for donors, queries, nominal in _searches(register, chosen):
        metric, some = partial(_pair_distance, nominal=nominal), queries[::one_in]
        search = NearestNeighbors(n_neighbors=_LARGEST_K, algorithm="brute", metric=metric)
        as_metric += (
            seconds(partial(search.fit(donors).kneighbors, some)) * len(queries) / len(some)
        )
        began = perf_counter()
        search.set_params(metric="precomputed").fit(np.zeros((len(donors), len(donors))))
        for start in range(0, len(queries), 2000):
            search.kneighbors(distances(queries[start : start + 2000], donors, np.array(nominal)))
        precomputed += perf_counter() - began
    return as_metric, precomputed


def _against_scikit_learn(tiny: bool) -> list[dict]:
    register = _register(census.PEOPLE // (10 if tiny else 1))
    estimate, one_in = _estimator(register), 50 if tiny else 10
    chosen = estimate().provenance["chosen"]["features"]
    ours = float(np.median([seconds(estimate) for _ in range(3)]))
    as_metric, precomputed = _scikit_learn_seconds(register, chosen, one_in)
    work = f"Nearest neighbours, {len(register):,} units, against scikit-learn's brute force"
    return [
        figure(f"{work} {way}", f"{ours:.2f} s", f"{peer:.1f} s", peer / ours, target, met)
        for way, peer, target, met in (
            (
                f"with this metric (scaled from 1 query in {one_in})",
                as_metric,
                "20 ×",
                as_metric >= 20 * ours,
            ),
            ("on precomputed distances", precomputed, "", None),
        )
    ]


def memory(people: int, kind: str) -> dict:
    """The peak of this process, which includes the register and making it."""
    # All the features are kept, so that the search cannot get off lightly by dropping one.
    taken = seconds(_estimator(_register(people, kind == "continuous"), select_features=False))
    work, peak = f"Nearest neighbours, {people:,} units, {kind} age", peak_gb()
    return figure(
        work, f"{peak:.2f} GB, {taken:.1f} s", target=f"under {_MOST_GB} GB", met=peak < _MOST_GB
    )


def measure(tiny: bool) -> list[dict]:
    """The figures for the table of benchmarks."""
    warnings.simplefilter("ignore", sae.SaemeWarning)
    shrink = 100 if tiny else 1
    return [
        *_against_scikit_learn(tiny),
        in_new_process("knn.memory", 10_000_000 // shrink, "categorical"),
        in_new_process("knn.memory", 1_000_000 // shrink, "continuous"),
    ]
