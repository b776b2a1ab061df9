"""Multi-way tables by area that add up to the census."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.baselines.generalised_raking import calibrated
from saeme_pymc.errors import InputError, check_choice, counted, label_text, listing, plural
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.factories.parts.area_effect import tail_factor
from saeme_pymc.factories.parts.category_effects import (
    MOST_CORRELATED,
    guided_effects,
    lkj_factor,
    variance_of,
    wishart_factor,
)
from saeme_pymc.factories.parts.priors import Priors, arguments
from saeme_pymc.hooks.table import TableHook
from saeme_pymc.inputs.cross_table import CrossTable, read_cross_table, shares
from saeme_pymc.inputs.labels import coordinate

_MOST_CATEGORIES = 100
_WEAK = 16.0  # if no cell's log-odds has this precision, the sampler needs no guide to the cells


def table(
    sample: pd.DataFrame,
    *,
    outcome: str | Sequence[str],
    by: str | Sequence[str] | None,
    area: str,
    margins: pd.DataFrame,
    totals: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    count: str = "count",
    priors: Any = None,
    weight: str | None = None,
    sample_count: str | None = None,
    estimate: str | None = None,
    sample_size: str | None = None,
    structural_zeros: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    effects: str | None = None,
    heavy_tails: bool = False,
    reference: Any = None,
    rake: bool = True,
) -> Model:
    """Counts by area, census group and sampled category, coherent with the census.

    Parameters
    ----------
    sample
        One row for each person, unless ``sample_count`` or ``estimate`` says otherwise.
    outcome
        The sampled column, or several, whose combinations are then the categories.
    by, area
        The columns that the census has for everybody. ``by`` may be empty.
    margins
        The census counts (N) by ``area`` and ``by``. A row that is absent means zero.
    totals
        The counts by ``by`` and ``outcome`` over all areas. A list of frames may each have
        only some of those columns, or a region column that ``margins`` also has. Without
        totals, generalised raking estimates them, and the intervals allow for that.
    count
        The column of counts in ``margins`` and ``totals``.
    priors
        Priors for ``sigma_area`` and ``sigma_cell``, or for one category's, such as
        ``sigma_area[low]``; without full totals also ``intercept`` and ``group_effect``.
        ``"paper"`` gives independent effects with a Wishart prior for each group.
    weight
        The column of survey weights, which are turned into effective counts.
    sample_count
        The column that says how many people a row of ``sample`` stands for.
    estimate, sample_size
        The columns of Horvitz–Thompson estimates of the cells and of each area's whole sample
        size, for the paper's Gaussian likelihood. Counts are better, if you have them.
    structural_zeros
        Impossible cells: each row rules out the cells that match it on the frame's columns.
    effects
        ``"shared"``, the default, gives an area one effect across its groups as well as one in
        each. ``"independent"`` has only the second.
    heavy_tails
        Student t effects with 4 degrees of freedom, for a few very unusual areas.
    reference
        The category that log-odds are taken against: the commonest, or the paper's last.
    rake
        If false, the draws meet ``margins`` but are not raked to the totals.
    """
    chosen = Priors(priors, {})
    effects = ("independent" if chosen.is_paper else "shared") if effects is None else effects
    check_choice("effects", effects, ("shared", "independent"))
    if chosen.is_paper and effects == "shared":
        raise InputError("The paper's priors are for effects='independent'. Drop one of the two.")
    for name, value in (("heavy_tails", heavy_tails), ("rake", rake)):
        if not isinstance(value, bool):
            raise InputError(f"{name} must be True or False, not {value!r}.")
    data = read_cross_table(
        sample,
        outcome=outcome,
        by=by,
        area=area,
        margins=margins,
        totals=totals,
        count=count,
        weight=weight,
        sample_count=sample_count,
        estimate=estimate,
        sample_size=sample_size,
        structural_zeros=structural_zeros,
    )
    if (categories := len(data.axes["category"])) > _MOST_CATEGORIES:
        raise InputError(
            f"{data.outcome} has {categories:,} categories, and the model takes at most "
            f"{_MOST_CATEGORIES}. Merge some, or cut a number into bands with pd.cut."
        )
    survey_totals = calibrated(data).sum(axis=0) if totals is None else None
    hook = TableHook(data, _reference(data, reference, chosen.is_paper), rake, survey_totals)
    shared = effects == "shared" and len(data.axes["group"]) > 1  # else the two are one effect
    options = {"effects": effects, "heavy_tails": heavy_tails, "raked": rake}
    return finished(
        _hierarchy(hook, chosen, shared, heavy_tails),
        method=f"Table model with {effects} area effects" + ", raked" * rake,
        outcome=data.outcome,
        hierarchy=_describe(hook, shared, heavy_tails, chosen.is_paper),
        priors=chosen,
        hook=hook,
        notes=[*data.notes, *_notes(hook)],
        provenance=data.provenance() | options,
        numbers_per_draw=4 * len(data.index),
        remedy="merge rare categories or give sigma_area and sigma_cell tighter priors",
    )


def _hierarchy(hook: TableHook, priors: Priors, shared: bool, heavy_tails: bool) -> pm.Model:
    axes = hook.table.axes
    contrasts = axes["category"][hook.others]
    labels = [label_text(label) for label in contrasts]
    coords = {"contrast": contrasts, "group": axes["group"], "area": axes["area"]}
    direct, precision = _rough_log_odds(hook)
    weak = not priors.is_paper and precision.max() < _WEAK
    with pm.Model(coords={dim: coordinate(index) for dim, index in coords.items()}) as model:
        mean = _group_log_odds(hook, priors)
        if priors.is_paper:
            cell_factor = wishart_factor("sigma_cell", len(labels), priors)
        else:
            cell_factor = lkj_factor("sigma_cell", labels, priors, 0.5 if shared else 1.0)
        tails = tail_factor("area" if shared else ("group", "area")) if heavy_tails else None

        if shared:
            area_factor = lkj_factor("sigma_area", labels, priors, 1.0)
            variances = [0.1 if weak else variance_of(row) for row in cell_factor]
            guide = _over_groups(direct, precision, mean, variances)
            area_effect = guided_effects("area_effect", area_factor, *guide, ("area",), tails)
            pm.Deterministic("area_effect", pt.stack(area_effect), dims=("contrast", "area"))
            mean, tails = [m + u for m, u in zip(mean, area_effect, strict=True)], None

        hints = [y - m for y, m in zip(direct, mean, strict=True)]
        cells, precision = ("group", "area"), [None] * len(labels) if weak else precision
        cell_effect = guided_effects("cell_effect", cell_factor, hints, precision, cells, tails)
        log_odds = pt.stack([m + v for m, v in zip(mean, cell_effect, strict=True)])
        pm.Deterministic("log_odds", log_odds, dims=("contrast", *cells))

        log_shares = hook.log_shares(log_odds.reshape((len(labels), -1)), pt)
        pm.Potential("sample", hook.log_likelihood(log_shares, pt).sum())
    return model


def _group_log_odds(hook: TableHook, priors: Priors) -> list[Any]:
    """Each contrast's log-odds over all areas, group × 1: from the totals, or else unknown."""
    data, totals = hook.table, hook.table.known_totals
    sample = data.sample
    if totals is not None:
        # Under unequal weights, the model describes people like those who were not sampled.
        alike = shares(sample.effective) * sample.counts.sum(axis=2, keepdims=True)
        totals = totals + (alike - sample.counts).sum(axis=0)
        return list(_against(np.log(np.maximum(totals, 0.5)), hook)[..., None])

    rough = _against(np.log(sample.effective.sum(axis=0) + 0.5), hook)
    largest = int(data.census.sum(axis=0).argmax())
    groups = np.arange(len(data.axes["group"]))

    def unknown(name: str, width: float, start: np.ndarray, dims: Any) -> Any:
        prior = priors.choose(name, "coefficient", {"dist": "Normal", "mu": 0.0, "sigma": width})
        priors.start[name] = start
        return getattr(pm, prior["dist"])(name, **arguments(prior), dims=dims)

    log_odds = unknown("intercept", 3.0, rough[:, largest], "contrast")[:, None]
    if len(groups) > 1:
        others = np.delete(groups, largest)
        pm.modelcontext(None).add_coord("other_group", coordinate(data.axes["group"][others]))
        start = rough[:, others] - rough[:, [largest]]
        effect = unknown("group_effect", 2.5, start, ("contrast", "other_group"))
        log_odds = log_odds + effect @ np.eye(len(groups))[others]
    return [log_odds[k][:, None] for k in range(len(rough))]


def _rough_log_odds(hook: TableHook) -> tuple[Any, Any]:
    """What each cell's own sample says, and how precisely. It only guides the sampler."""
    counts = hook.table.sample.effective
    smoothed = shares(counts + 2 * hook.table.pooled_shares()).clip(min=1e-6)
    size = counts.sum(axis=2, keepdims=True)
    # One Newton step from the smoothed shares towards the sample's own.
    working = np.log(smoothed) + counts / np.maximum(size * smoothed, 1e-12) - 1
    precision = size * smoothed * (1 - smoothed) * hook.table.allowed
    return _against(working, hook), precision.T[hook.others]


def _against(logs: np.ndarray, hook: TableHook) -> np.ndarray:
    """Differences from the reference category, with the axes reversed."""
    return logs.T[hook.others] - logs.T[hook.reference]


def _over_groups(
    direct: np.ndarray, precision: np.ndarray, mean: list[Any], variances: list[Any]
) -> tuple[list[Any], list[Any]]:
    """What an area's groups together say about its shared effect, and how precisely."""
    hints, precisions = [], []
    for y, own, centre, variance in zip(direct, precision, mean, variances, strict=True):
        weights = 1 / (variance + 1 / np.maximum(own, 1e-9))
        precisions.append(weights.sum(axis=0))
        hints.append((weights * (y - centre)).sum(axis=0) / precisions[-1])
    return hints, precisions


def _reference(data: CrossTable, reference: Any, is_paper: bool) -> int:
    categories = list(data.axes["category"])
    if reference is None:
        commonest = int(data.sample.weighted.sum(axis=(0, 1)).argmax())
        return len(categories) - 1 if is_paper else commonest
    reference = tuple(reference) if isinstance(reference, list) else reference
    if reference not in categories:
        raise InputError(f"reference must be one of {listing(categories, 20)}, not {reference!r}.")
    return categories.index(reference)


def _notes(hook: TableHook) -> list[str]:
    data, notes = hook.table, []
    if hook.survey_totals is not None and hook.rake:
        notes.append(
            "No totals were given, so they were estimated by generalised raking over all areas "
            "together. The estimates add up to them, and the intervals include their error."
        )
    unsampled = (data.sample.area_sizes == 0) & (data.census.sum(axis=1) > 0)
    if unsampled.any():
        notes.append(
            f"Nobody was sampled in {counted(data.axes['area'][unsampled])}. The estimates there "
            "rest on the census and the other areas."
        )
    return notes


def _describe(hook: TableHook, shared: bool, heavy_tails: bool, is_paper: bool) -> list[str]:
    data = hook.table
    sizes = " × ".join(plural(len(labels), noun) for noun, labels in data.axes.items())
    unit = " and ".join(map(str, [data.area, *data.by]))
    wide = "multivariate StudentT(4)" if heavy_tails else "Normal"
    links = "LKJ(2) correlations" if len(hook.others) <= MOST_CORRELATED else "no correlations"
    centre = "intercept + group_effect" if data.known_totals is None else "the totals' log-odds"
    if data.from_estimates:
        lines = [
            "estimates ~ Normal(theta, the covariance of a simple random sample of the area)",
            f"theta ~ Multinomial(census count, p) in each {unit}",
        ]
    else:
        lines = [
            f"sample counts of {data.outcome} ~ Multinomial(p) in each {unit}",
            "theta = sample counts + Multinomial(those not sampled, p)",
        ]
    reference = label_text(data.axes["category"][hook.reference])
    lines.append(
        f"log-odds of p against {reference} = {centre}{' + area effect' * shared} + cell effect"
    )
    if shared:
        lines.append(f"area effect ~ {wide}, with sd sigma_area and {links}")
    spread = "a cell_precision for each group" if is_paper else f"sd sigma_cell and {links}"
    lines.append(f"cell effect ~ {'Normal' if shared else wide}, with {spread}")
    if hook.rake:
        titles = [margin.title for margin in data.margins]
        titles += ["the estimated totals"] * (hook.survey_totals is not None)
        lines.append(f"each draw of theta is raked to {'; '.join(titles)}")
    return [f"{sizes}, from a sample of {data.sample.area_sizes.sum():,.0f}", *lines]
