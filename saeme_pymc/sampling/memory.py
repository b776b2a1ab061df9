"""How many draws can be kept."""

import math

from saeme_pymc.errors import InputError
from saeme_pymc.limits import usable_memory
from saeme_pymc.notices import Notice

_COMFORTABLE_BYTES = 2.2e9
_FEWEST_KEPT = 1000


def choose_thinning(
    numbers: int, draws: int, chains: int, thin: int | None
) -> tuple[int, list[Notice]]:
    """The step between kept draws of ``numbers`` values each, and a warning if it is our choice."""
    notes = []
    if thin is None:
        wanted = math.ceil(8 * numbers * draws * chains / _COMFORTABLE_BYTES)
        thin = max(1, min(wanted, draws * chains // _FEWEST_KEPT, draws // 8))
        if thin > 1:
            notes.append(
                Notice(
                    "thinned_draws",
                    f"One draw in {thin} was kept, since all would take "
                    f"{8e-9 * numbers * draws * chains:.1f} GB. Pass thin=1 to keep them all.",
                )
            )
    kept = math.ceil(draws / thin)
    if kept < 8:
        raise InputError(f"thin={thin} leaves {kept} of {draws} draws a chain. Keep at least 8.")
    needed, memory = 8 * numbers * kept * chains, usable_memory()
    if needed > 0.7 * memory:
        raise InputError(
            f"{kept * chains:,} draws would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:.1f} GB of memory. Pass "
            f"thin={math.ceil(thin * needed / (0.5 * memory))} or fewer draws, or fit the regions "
            "one at a time."
        )
    return thin, notes
