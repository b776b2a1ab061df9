"""Whether the draws can be trusted, in plain words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from saeme_pymc.errors import label_text, listing, plural
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.blocks import blocks

_WORST_KEPT = 5  # of a long variable, the elements that get ArviZ's slower diagnostics
_SHORT = 40


class Verdict(NamedTuple):
    """The diagnostics by quantity, the warnings, and whether the draws may be reported."""

    table: pd.DataFrame
    notes: list[Notice]
    converged: bool


def judge(
    parameters: Mapping[str, np.ndarray], others: xr.Dataset, divergences: int, remedy: str
) -> Verdict:
    """Check every parameter (chain × draw), and the worst elements of the other variables."""
    series = dict(parameters)
    for variable in others.data_vars.values():
        series |= _worst_elements(variable)
    series = {name: values for name, values in series.items() if np.ptp(values) > 0}
    stacked = np.stack(list(series.values()))
    chains, draws = stacked.shape[1:]
    halves = stacked if chains > 1 else stacked[..., : draws // 2 * 2].reshape(len(stacked), 2, -1)
    with np.errstate(all="ignore"):
        columns = {
            "r_hat": array_stats.rhat(halves),
            "ess_bulk": array_stats.ess(stacked, method="bulk"),
            "ess_tail": array_stats.ess(stacked, method="tail", prob=(0.05, 0.95)),
        }
    table = pd.DataFrame(columns, index=pd.Index(list(series), name="quantity"))
    # The others were picked as the worst of many, so they get the looser limits.
    main = table.index.isin(list(parameters))
    size = table[["ess_bulk", "ess_tail"]].min(axis=1)
    apart = table.index[table["r_hat"] > np.where(main, 1.01, 1.05)]
    thin = table.index[size < np.where(main, 400, 100)]
    stuck = [name for name in parameters if name not in series]
    notes = []
    if len(apart) or stuck:
        notes.append(
            Notice(
                "chains_disagree",
                f"The chains disagree: R-hat is up to {table['r_hat'].max():.3f} for "
                f"{listing([*stuck, *apart], 5)}, and should be at most 1.01. Raise tune and "
                f"draws. If it stays high, {remedy}.",
            )
        )
    if len(thin):
        notes.append(
            Notice(
                "few_effective_draws",
                f"The effective sample size (bulk or tail) is as low as {size[thin].min():.0f} for "
                f"{listing(thin, 5)}, so the ends of the intervals are imprecise. Raise draws "
                "until it is above 400.",
            )
        )
    if divergences:
        notes.append(
            Notice(
                "divergences",
                f"The sampler had {plural(divergences, 'divergence')} in {chains * draws:,} draws, "
                "so it may have missed part of the posterior. Try target_accept=0.99. If they "
                f"remain, {remedy}.",
            )
        )
    if chains == 1:
        notes.append(
            Notice(
                "one_chain",
                "One chain cannot show that the sampler found the whole posterior. Use four.",
            )
        )
    failed = stuck or table["r_hat"].max() > 1.05 or table["ess_bulk"].min() < 100
    return Verdict(table, notes, not (failed or divergences > 0.01 * chains * draws))


def _worst_elements(variable: xr.DataArray) -> dict[str, np.ndarray]:
    chains, draws = variable.shape[:2]
    values = variable.to_numpy().reshape(chains, draws, -1)
    picked = np.arange(values.shape[2])
    if len(picked) > _WORST_KEPT:
        drift = np.empty(len(picked))
        for block in blocks(len(picked), chains * draws):
            parts = values[:, : draws // 4 * 4, block].reshape(4 * chains, draws // 4, -1)
            within = parts.var(axis=1).mean(axis=0)
            drift[block] = parts.mean(axis=1).var(axis=0) / np.where(within > 0, within, np.inf)
        picked = np.argsort(drift)[-(_WORST_KEPT if len(picked) > _SHORT else 2) :]
    found = {}
    for flat in picked:
        place = zip(variable.dims[2:], np.unravel_index(flat, variable.shape[2:]), strict=True)
        label = label_text(tuple(variable[dim].to_numpy()[i] for dim, i in place))
        found[f"{variable.name}[{label}]" if label else str(variable.name)] = values[:, :, flat]
    return found
