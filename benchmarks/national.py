"""A survey of the shape of Chile's Casen, beside glmmTMB, lme4 and our own release d2973ee.

The release is taken from git, and runs this file in its place, so only its keywords are used.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import saeme_pymc as sae
from benchmarks.timing import figure, in_new_process, peak_gb, seconds

_RELEASE, _ROOT = "d2973ee", Path(__file__).parents[1]
_CLUSTERS = 11_400
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "gaussian": ("y", {}),
    "binary": ("poor", {"family": "bernoulli"}),
    "poverty": ("income", {"transform": "normal_scores"}),
}
_IN_R = """
suppressMessages({library(glmmTMB); library(lme4)})
d <- read.csv(commandArgs(TRUE))
terms <- "~ rural + age + female + (1 | area) + (1 | cluster)"
cpu <- function(fit, y, ...) sum(system.time(fit(as.formula(paste(y, terms)), d, ...))[1:2])
cat(cpu(lmer, "y"), cpu(glmmTMB, "y"), cpu(glmmTMB, "poor", family = binomial))
"""


def households(clusters: int) -> pd.DataFrame:
    """Five to a cluster and 35 clusters to an area on average, with long-tailed incomes."""
    rng, areas = np.random.default_rng(1), max(clusters // 35, 4)
    shares = rng.lognormal(0, 1, areas)
    area = np.sort(rng.choice(areas, clusters, p=shares / shares.sum()))
    cluster = np.repeat(np.arange(clusters), 1 + rng.negative_binomial(4, 0.494, clusters))
    count, rural = len(cluster), (rng.random(clusters) < 0.15)[cluster]
    age, female = rng.integers(18, 95, count), rng.random(count) < 0.5
    level = (rng.normal(0, 0.22, areas)[area] + rng.normal(0, 0.3, clusters))[cluster]
    level += -0.15 * rural - 0.002 * (age - 55) - 0.25 * female
    y = 13.4 + level + 0.65 * rng.standard_t(6, count)
    weight = rng.lognormal(4.3, 0.55, clusters)[cluster] * rng.lognormal(0, 0.25, count)
    return pd.DataFrame({
        "area": area[cluster], "cluster": cluster, "weight": weight.round(), "rural": 1 * rural,
        "age": age, "female": 1 * female, "y": y, "income": np.exp(y).round(-2),
        "poor": rng.binomial(1, expit(-2.6 - 1.5 * level)),
    })  # fmt: skip


def _model(kind: str, survey: pd.DataFrame) -> Any:
    (outcome, options), design = _MODELS[kind], {"weight": "weight", "cluster": "cluster"}
    formula = f"{outcome} ~ rural + age + female"
    return sae.unit_level(formula, survey, area="area", **design, **options)


def cost(kind: str, clusters: int, options: dict[str, Any]) -> dict[str, float]:
    """CPU seconds to build and in all, and the peak memory. Imports are not timed, here or in R."""
    survey = households(clusters)
    _model("gaussian", households(100)).fit(draws=10, tune=10, progress=False)
    began = process_time()
    model = _model(kind, survey)
    built = process_time()
    converged = model.fit(seed=1, progress=False, **options).converged
    times = {"build": built - began, "all": process_time() - began}
    return times | {"peak": peak_gb(), "converged": converged}


def _released(kind: str, folder: str) -> dict[str, float] | None:
    archive = subprocess.run(["git", "archive", _RELEASE, "saeme_pymc"], capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    program = (
        f"from benchmarks.national import *; print(json.dumps(cost({kind!r}, {_CLUSTERS}, {{}})))"
    )
    command, place = [sys.executable, "-Wignore", "-c", program], {"PYTHONPATH": str(_ROOT)}
    output = subprocess.check_output(command, cwd=folder, env=os.environ | place)
    return json.loads(output.splitlines()[-1])


def _in_r(folder: str) -> list[float] | None:
    households(_CLUSTERS).to_csv(path := Path(folder, "survey.csv"), index=False)
    if shutil.which("Rscript") is None:
        return None
    ran = subprocess.run(["Rscript", "-e", _IN_R, str(path)], capture_output=True, text=True)
    return None if ran.returncode else [float(word) for word in ran.stdout.split()]


def _shown(found: dict[str, float]) -> str:
    failed = "" if found["converged"] else ", not converged"
    return f"{found['all']:.1f} CPU s, {found['peak']:.2f} GB{failed}"


def _beside(work: str, ours: dict[str, float], peer: str, time: float, most: float) -> Any:
    ratio, theirs = ours["all"] / time, f"{peer}: {time:.1f} CPU s"
    target, met = (f"at most {most:.2g} ×", ratio <= most) if most else ("", None)
    return figure(f"National survey, {work}", _shown(ours), theirs, ratio, target, met)


def _growth(work: str, small: dict[str, float], large: dict[str, float]) -> dict[str, Any]:
    build, time, memory = (
        large[part] / max(small[part], 0.01) for part in ("build", "all", "peak")
    )
    ours = f"{_shown(large)}; building {build:.1f} ×, memory {memory:.1f} ×"
    met = max(build, time, memory) <= 12
    work = f"{work}, ten times the clusters"
    return figure(work, ours, _shown(small), time, "at most 12 ×", met)


def _fitted(survey: pd.DataFrame, seed: int) -> sae.Result:
    return _model("binary", survey).fit(seed=seed, method="laplace")


def _many(clusters: int, count: int) -> dict[str, Any]:
    jobs = {str(seed): partial(_fitted, households(clusters), seed) for seed in range(count)}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run = partial(sae.studies.batch, jobs, progress=False)
        one, two = (seconds(partial(run, Path(folder, str(k)), workers=k)) for k in (1, 2))
    work = f"National survey, {count} binary indicators by Laplace, saved, on two new workers"
    return figure(work, f"{two:.0f} s", f"one core: {one:.0f} s", one / two)


def measure(tiny: bool) -> list[dict[str, Any]]:
    """Each fit has the default settings and a process of its own."""
    run, quick = partial(in_new_process, "national.cost"), {"method": "laplace"}
    if tiny:
        return [_growth("Binary, by Laplace", *[cost("binary", 100, quick)] * 2)]
    ours = {kind: run(kind, _CLUSTERS, {}) for kind in _MODELS}
    laplace, rows = run("binary", _CLUSTERS, quick), []
    with tempfile.TemporaryDirectory() as folder:
        if peers := _in_r(folder):
            rows.append(_beside("Gaussian", ours["gaussian"], "lme4", peers[0], 0))
            rows.append(_beside("Gaussian", ours["gaussian"], "glmmTMB", peers[1], 1))
            rows.append(_beside("binary, by Laplace", laplace, "glmmTMB", peers[2], 1))
        for kind, most in (("gaussian", 0.0), ("binary", 1 / 2), ("poverty", 1 / 3)):
            if old := _released(kind, folder):
                peer = f"Release {_RELEASE}, in {old['peak']:.2f} GB"
                rows.append(_beside(f"{kind}, by NUTS", ours[kind], peer, old["all"], most))
    rows.append(_growth("Gaussian", ours["gaussian"], run("gaussian", 10 * _CLUSTERS, {})))
    rows.append(_growth("Binary, by Laplace", laplace, run("binary", 10 * _CLUSTERS, quick)))
    return [*rows, _many(_CLUSTERS, 12)]
