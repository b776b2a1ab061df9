"""How far each sampled unit pulls the estimate of its group, from the draws and with no refit.

A posterior mean has the slope ∂E(θ)/∂y = Cov(θ, ∂ log p(y)/∂y). The slope here is the secant's,
from the unit's fitted value to its outcome, so that it suits counts and heavy tails too.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from saeme_pymc.arrays import Bools, Draws, Floats, Ints
from saeme_pymc.baselines.responses import response_of_units
from saeme_pymc.components.effects.term import ByLevel
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import mixture_of, outcome_density
from saeme_pymc.factories.unit.predict.checks import on_own_scale
from saeme_pymc.inputs.groupings import Coded
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics.blocks import blocks, draws_in, spaced
from saeme_pymc.numerics.groups import distinct_rows, parents_of
from saeme_pymc.results.response import Pull, Response

# A slope's Monte Carlo error has a mean of zero, so that many areas need few draws.
_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 500_000, 50, 1000
FITTED_DRAWS = 20


def response_of_means(
    data: UnitData,
    draws: Draws,
    theta: Floats,
    groups: Coded,
    columns: Mapping[str, Floats | Ints],
    sizes: Floats | None,
    counted: Bools | bool = True,
) -> Response | None:
    """Without ``sizes`` the means are the sample's own. A ``counted`` unit keeps its outcome."""
    sample, size = data.sample, data.sample.units.size
    if not len(size) or clusters_return(sample):  # the first was saved without its microdata
        return None
    if sample.is_misreported:
        return None
    latent, fitted = fitted_values(data, draws)
    pulls = [pull_on_posterior(data, draws, theta, groups.codes, latent)]
    if sizes is None:
        amounts = np.bincount(groups.codes, sample.power * size)
        pulls.append(Pull(sample.power / np.maximum(amounts, 1e-300)[groups.codes], fitted, size))
    else:
        share = counted / np.append(np.maximum(sizes, 1e-300), np.inf)[groups.codes]
        pulls.append(Pull(share, sample.recorded - fitted, size))
    response = response_of_units(sample, groups, columns, sizes, pulls)
    return _by_trials(response, sample, fitted, sizes) if _are_cells(sample) else response


def clusters_return(sample: Sample) -> bool:
    """Over time an estimate then shares the errors of other periods, which no pull records."""
    if sample.periods is None or sample.survey is None:
        return False
    period = sample.columns[str(sample.periods.labels.name)].codes
    return parents_of(sample.survey.primary, period) is None


def without_own_effects(data: UnitData) -> UnitData:
    """Less the effects that came with a unit: its cluster's, and any group's within its area."""
    units, (own, *others) = data.sample.units, data.of_population.effects
    shared = [
        effect
        for effect in others
        if not isinstance(columns := effect.columns(units), ByLevel)
        or parents_of(columns.group.codes, units.area) is None
    ]
    return replace(data, effects=(own, *shared))


def draws_for_slopes(width: int) -> int:
    """How many to use, if each takes so many numbers."""
    return min(max(_VALUES // width, _FEWEST_DRAWS), _MOST_DRAWS)


def fitted_values(data: UnitData, draws: Draws) -> tuple[Floats, Floats]:
    """On the model's scale and the outcome's, without the effects that came with the unit."""
    data, few = without_own_effects(data), spaced(draws, FITTED_DRAWS)
    mixture = mixture_of(data, data.sample.units, few, np)
    residuals = data.likelihood.residuals(data.sample.outcome, mixture, few)
    return residuals.fitted, on_own_scale(data, residuals, mixture, few).fitted


def pull_on_posterior(
    data: UnitData, draws: Draws, theta: Floats, row: Ints, fitted: Floats
) -> Pull:
    """``theta`` is draws × rows, and ``row`` each unit's, or −1."""
    sample = data.sample
    outcome, width = sample.outcome, len(row) * len(data.categories.classes)
    some = spaced({**draws, "theta": theta}, draws_for_slopes(width))
    centred, products = some["theta"] - some["theta"].mean(axis=0), np.zeros(len(row))
    # A binary outcome has no density between its two values.
    other = 1 - outcome if data.family.is_binary else fitted
    for block in blocks(len(centred), width):
        few = draws_in(some, block)
        gain = outcome_density(data, outcome, few, np) - outcome_density(data, other, few, np)
        products += np.einsum("du,du->u", centred[block][:, row], gain)
    is_apart = (np.abs(outcome - other) > 1e-9 * outcome.std()) & (row >= 0)
    slope = products / max(len(centred) - 1, 1) / np.where(is_apart, outcome - other, np.inf)
    return Pull(sample.power * slope, outcome - fitted, sample.units.size)


def _are_cells(sample: Sample) -> bool:
    """Whether the rows tally an area's people by kind, and so were not themselves sampled."""
    units = sample.units
    if sample.trials is None or sample.survey is not None:
        return False
    within = np.abs(units.matrix - units.means(units.matrix)[units.area]).max(axis=0)
    traits = [*units.matrix.T[within > 1e-9 * np.abs(units.matrix).max(axis=0)]]
    traits += [g.codes for g in units.groups.values() if parents_of(units.area, g.codes) is None]
    kind, kinds = distinct_rows([np.zeros(len(units.area)), *traits])
    is_one_each = len(distinct_rows([units.area, kind])[1]) == len(kind)
    return is_one_each and 2 * len(kinds) <= len(kind)


def _by_trials(
    response: Response, sample: Sample, fitted: Floats, sizes: Floats | None
) -> Response:
    """Each trial was sampled. The estimate follows only the noise within the cells."""
    assert sample.trials is not None
    size, law, sums = sample.units.size, sample.trials, response.by_row
    amount = np.where(sums(size) > 0, sums(size), np.nan)
    weight = response.pulls[0].weight + (0 if sizes is None else response.pulls[1].weight)
    noise = size * law.variance(fitted / np.maximum(size, 1e-300))
    slope = sums(weight * noise) / np.maximum(law.variance(sums(fitted) / amount), 1e-300)
    unsampled = 1.0 if response.fraction is None else 1 - response.fraction
    freedom = np.where(amount > 1, amount - 1, np.nan) if law.keyword == "trials" else amount
    variance = law.variance(response.direct) * unsampled / freedom
    return Response(response.index, response.direct, variance, np.nan_to_num(slope), sizes=sizes)
