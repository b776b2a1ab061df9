"""Results that have a row for each category of an outcome."""

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, label_text
from saeme_pymc.hooks.sizes import own_sizes
from saeme_pymc.inputs.cells import numbers_by_area
from saeme_pymc.inputs.frames import as_series
from saeme_pymc.inputs.kinds import ByLabel
from saeme_pymc.results.categories import keys_in, layout_of
from saeme_pymc.results.disclosure import sole_respondents
from saeme_pymc.results.redraw import sampling_tables, with_theta
from saeme_pymc.results.response import Response
from saeme_pymc.results.result import Result
from saeme_pymc.results.rows import Rows, rows_by

_OF_ANY_CATEGORY = (
    "allows_for_errors", "sampling_variance", "rate_of_units", "own_composition",
    "normal_unit_residuals", "benchmarked", "is_direct",
)  # fmt: skip


def are_shares(fit: Result) -> bool:
    """Whether each area's rows sum to one."""
    estimand = fit._context.estimand
    is_mean = estimand.pooling == "mean" and estimand.change is None
    return is_mean and fit._context.rows.categories is not None


def by_category(fit: Result) -> dict[str, Result]:
    """A result for each category, of shares or of a table's counts."""
    rows = fit._context.rows
    outcomes = [] if rows.table is None else rows.table.outcomes
    if rows.categories is None and len(outcomes) != 1:
        raise InputError(
            f"{fit.method} has no categories of one outcome to name. Pass results by name, as in "
            "{'poor': fit}. For a table of several outcomes, keep one with aggregate."
        )
    layout = layout_of(fit.estimates.index, outcomes[0] if outcomes else rows.categories)
    return {
        label_text(label): _of_rows(fit, own, layout.domains, layout.labels.name, label)
        for label, own in zip(layout.labels, layout.rows.T, strict=True)
    }


def sizes_of_rows(fit: Result, sizes: ByLabel | None) -> Floats:
    """What each share is of: the given sizes, by area or by area and period, or else its own."""
    index = fit.estimates.index
    if sizes is None:
        if (own := own_sizes(fit)) is None:
            raise InputError(
                "The fit has no population, so its shares cannot be pooled without the areas' "
                "sizes. Poststratify it, or give aggregate or benchmark sizes=."
            )
        return own
    layout = layout_of(index, fit._context.rows.categories)
    domains = layout.domains
    given = as_series(as_series(sizes, list(domains.names)), list(domains.names[:1]))
    is_by_area = not isinstance(given, pd.Series) or given.index.nlevels == 1
    found = numbers_by_area(given, domains.get_level_values(0) if is_by_area else domains, "sizes")
    if not (found > 0).all():
        raise InputError(f"sizes must be above zero, unlike that of {domains[found <= 0][0]}.")
    return layout.repeated(found)


def with_sizes(fit: Result, sizes: ByLabel | None) -> Result:
    """Shares that carry what they are shares of."""
    estimand = replace(fit._context.estimand, has_sizes=True)
    estimates = fit.estimates.assign(size=sizes_of_rows(fit, sizes))
    return replace(fit, estimates=estimates, _context=replace(fit._context, estimand=estimand))


def _of_rows(
    fit: Result, rows: Ints, index: pd.Index, outcome: Hashable, label: Hashable
) -> Result:
    old, estimand, title = fit._context, fit._context.estimand, f"{outcome} = {label}"

    def taken(counts: pd.Series) -> pd.Series:
        return pd.Series(counts.reindex(fit.estimates.index).to_numpy(float)[rows], index)

    estimand = replace(
        estimand,
        outcome=title,
        respondents=None if estimand.respondents is None else taken(estimand.respondents),
        sole_respondents=taken(sole_respondents(fit)),
    )
    kind = Rows(periods=old.rows.periods).kept(index.names) or rows_by(index.names)
    context = replace(
        old.for_other_rows(estimand, kind),
        graph=old.graph,
        response=old.response
        and _own_keys(old.response.of_rows(fit.estimates.index[rows], index), label),
        **{name: getattr(old, name) for name in _OF_ANY_CATEGORY},
    )
    return replace(
        fit,
        outcome=title,
        estimates=fit.estimates.iloc[rows].set_axis(index),
        tables=sampling_tables(fit),
        provenance={key: value for key, value in fit.provenance.items() if key != "dimensions"},
        _tree=None if fit._tree is None else with_theta(fit, fit.draws()[:, rows], index, kind),
        _context=context,
    )


def _own_keys(response: Response, label: Hashable) -> Response:
    units = response.units and replace(response.units, key=keys_in(response.units.key, label))
    others = tuple(_own_keys(other, label) for other in response.others)
    return replace(response, units=units, others=others)
