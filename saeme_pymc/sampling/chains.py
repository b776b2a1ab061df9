"""Chains of nutpie's No-U-Turn sampler, run alike for the interpreter and the compiler."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from inspect import signature
from time import monotonic
from typing import Literal, TypeAlias

import numpy as np
import nutpie
import pyarrow

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.cores import available_cores
from saeme_pymc.progress import progress_bar, say
from saeme_pymc.sampling.bridge import nutpie_model
from saeme_pymc.sampling.density import Density
from saeme_pymc.sampling.interpreter.machine import Field, record_callback
from saeme_pymc.sampling.starts import jittered

Route: TypeAlias = Literal["auto", "interpreter", "compiler"]

_EARLY, _LONG = 4.0, 25.0  # seconds so far, and in all at that pace

# nutpie's name for each statistic, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    """How long to sample, and how many of the draws to keep."""

    seed: int
    draws: int
    tune: int
    chains: int
    thin: int
    target_accept: float
    cores: int | None
    progress: bool
    low_rank: bool = False
    backend: Route = "auto"
    advice: str | None = None  # to give early, if the chains will take long


def run_chains(
    density: Density, foothold: Floats, settings: Settings
) -> tuple[Floats, dict[str, np.ndarray]]:
    """The kept positions and the sampler's statistics, by chain and draw.

    Each chain has its own seed, so the draws don't depend on the cores.
    """
    kept_draws = len(range(0, settings.draws, settings.thin))
    positions = np.empty((settings.chains, kept_draws, len(density.start)))
    start = partial(jittered, density.with_gradient, density.start, foothold)
    seeds = np.random.SeedSequence(settings.seed).generate_state(settings.chains).tolist()
    loaded = [density.with_gradient.load() for _ in seeds]
    headers = [header for header, _memory in loaded]
    for header, kept in zip(headers, positions, strict=True):
        header[Field.KEPT], header[Field.TOTAL] = kept.ctypes.data, settings.tune + settings.draws
        header[Field.TUNE], header[Field.THIN] = settings.tune, settings.thin
    total = settings.chains * (settings.tune + settings.draws)
    began, advice = monotonic(), settings.advice
    record_callback()  # compiled here, and not by each chain at once
    density.with_gradient.callback()
    with (
        ThreadPoolExecutor(settings.cores or available_cores()) as pool,
        progress_bar("Sampling", total, settings.progress) as report,
    ):
        chains = [
            pool.submit(_run_chain, density, start, *chain, settings)
            for chain in zip(headers, positions, seeds, strict=True)
        ]
        try:
            while wait(chains, timeout=0.2).not_done:
                report(done := sum(int(header[Field.DRAWS_DONE]) for header in headers))
                taken = monotonic() - began
                if advice and taken > _EARLY and taken * total > _LONG * done:
                    say(f"This fit will take a while. {advice}", settings.progress)
                    advice = None
        finally:
            for header in headers:  # an interrupt ends every chain at its next gradient
                header[Field.STOP] = 1
    statistics = [chain.result() for chain in chains]
    return positions, {name: np.stack([one[name] for one in statistics]) for name in statistics[0]}


def _run_chain(
    density: Density,
    start: Callable[[int], Floats],
    header: Ints,
    kept: Floats,
    seed: int,
    settings: Settings,
) -> dict[str, np.ndarray]:
    def run(first: Callable[[int], Floats], **options: object) -> "nutpie._lib.PyTrace":
        model = nutpie_model(density.with_gradient.callback(), header, len(density.start), first)
        return nutpie.sample(
            model,
            chains=1,
            cores=1,
            progress_bar=False,
            save_warmup=False,
            return_raw_trace=True,
            **options,
        )

    options = _adaptation(len(density.start), settings)
    approach = settings.tune // 5 if options else 0
    if approach > 1:
        # A low-rank matrix that is learnt on the way down from the start has trajectories of a
        # thousand steps in large samples. So the warm-up opens with short, diagonal ones.
        header[Field.TUNE] = approach - 1
        run(start, seed=seed + 1, tune=approach - 1, draws=1, maxdepth=5)
        header[Field.TUNE], reached = settings.tune, kept[0].copy()
        start = partial(jittered, density.with_gradient, reached, reached, reach=1e-9)
    options |= {"tune": settings.tune - int(header[Field.DRAWS_DONE]), "draws": settings.draws}
    trace = run(start, seed=seed, target_accept=settings.target_accept, **options)
    if header[Field.DRAWS_DONE] != header[Field.TOTAL]:
        raise RuntimeError("The sampler stopped before it had made all its draws.")
    stats = pyarrow.record_batch(trace.get_arrow_trace()[1][0])
    rows = slice(-settings.draws, None, settings.thin)
    statistics = {
        ours: stats[theirs].to_numpy(zero_copy_only=False)[rows]
        for theirs, ours in _STATISTICS.items()
    }
    diverged = stats["diverging"].to_numpy(zero_copy_only=False)[-settings.draws :]
    starts = np.arange(0, settings.draws, settings.thin)  # thinning must not hide a divergence
    return statistics | {"diverging": np.logical_or.reduceat(diverged, starts)}


def _adaptation(size: int, settings: Settings) -> dict[str, object]:
    """A low-rank mass matrix gives correlated parameters two to six times the effective draws.

    Learning it takes time that grows as the cube of the size, so only small models get it.
    """
    if not settings.low_rank or size > 100:
        return {}
    if "adaptation" in signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 2.0}
    return {"low_rank_modified_mass_matrix": True, "mass_matrix_eigval_cutoff": 2.0}
