"""The direct estimator's shares of categories, under the labels that a model gives them."""

from dataclasses import replace

import pandas as pd

from saeme_pymc.results.result import Result

VARIABLE = "variable"  # the direct estimator's level, with labels such as labour_employed


def labelled_alike(results: dict[str, Result]) -> dict[str, Result]:
    """So that the two can be lined up."""
    model = next((r for r in results.values() if r._context.rows.categories is not None), None)
    if model is None:
        return results
    return {name: _like(result, model) for name, result in results.items()}


def _like(direct: Result, model: Result) -> Result:
    old, level, index = direct._context, model._context.rows.categories, direct.estimates.index
    labels = {f"{level}_{label}": label for label in model.estimates.index.unique(level)}
    if VARIABLE not in index.names or not index.unique(VARIABLE).isin(list(labels)).all():
        return direct
    renamed = direct.estimates.rename(labels, level=VARIABLE).rename_axis(index={VARIABLE: level})
    new, counts = renamed.index, old.estimand.respondents
    context = replace(
        old,
        estimand=replace(
            old.estimand,
            respondents=None if counts is None else counts.reindex(index).set_axis(new),
        ),
        rows=old.rows.by_category(level),
        response=old.response and old.response.of_rows(index, new),
    )
    tables: dict[str, pd.DataFrame] = {}  # they are by area, under the old names
    return replace(direct, estimates=renamed, tables=tables, _context=context)
