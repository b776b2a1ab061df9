"""Several outcomes, each estimated from the units that have it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.baselines.direct.intervals import with_variables
from saeme_pymc.baselines.direct.response import direct_response
from saeme_pymc.results.basis import without_model
from saeme_pymc.results.estimand import Bounds
from saeme_pymc.results.result import Result, new_result
from saeme_pymc.results.rows import Rows


def side_by_side(parts: Sequence[Result], domains: pd.Index, outcome: str, title: str) -> Result:
    """One result from each outcome's own. Their errors' covariances are not known."""
    first, contexts = parts[0], [part._context for part in parts]
    depth, periods = domains.nlevels, first._context.rows.periods
    estimates = pd.concat([_by_variable(part, depth) for part in parts])
    keys = estimates.index.droplevel(list(range(depth, estimates.index.nlevels)))
    order = np.argsort(domains.get_indexer(keys), kind="stable")
    estimates = estimates.iloc[order]

    def joined(values: Sequence[np.ndarray | pd.Series | None]) -> np.ndarray | None:
        known = [np.asarray(each) for each in values if each is not None]
        return np.concatenate(known)[order] if known else None

    respondents = pd.Series(
        joined([each.estimand.respondents for each in contexts]), estimates.index
    )
    estimand = replace(
        contexts[0].estimand,
        outcome=outcome,
        bounds=_widest([each.estimand.bounds for each in contexts]),
        respondents=respondents,
    )
    context = replace(
        contexts[0],
        estimand=estimand,
        basis=without_model(respondents),
        rows=Rows("cell", periods=periods),
        title=None,
        period_correlation=joined([each.period_correlation for each in contexts]),
        freedom=joined([each.freedom for each in contexts]),
        direct_moments=None,
        response=direct_response(estimates),
    )
    tables = [
        part.tables["area_data"].rename(columns={"n": f"{each.estimand.outcome}_n"})
        for part, each in zip(parts, contexts, strict=True)
    ]
    notes = [note for part in parts for note in part.warnings if note.code != "beyond_bounds"]
    return new_result(
        method=first.method,
        outcome=title,
        estimates=estimates,
        level=first.level,
        warnings=list(dict.fromkeys(notes)),
        tables={"area_data": pd.concat(tables, axis=1)},
        provenance={"options": first.provenance["options"]},
        _context=context,
    )


def _by_variable(part: Result, depth: int) -> pd.DataFrame:
    table = part.estimates
    if table.index.nlevels > part.tables["area_data"].index.nlevels:  # one for each category
        return table
    return table.set_axis(with_variables(table.index, part.tables["area_data"].columns[:1], depth))


def _widest(bounds: Sequence[Bounds | None]) -> Bounds | None:
    known = [each for each in bounds if each is not None]
    if len(known) < len(bounds):
        return None
    return min(low for low, _ in known), max(high for _, high in known)
