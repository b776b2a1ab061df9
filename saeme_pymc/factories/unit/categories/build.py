"""From what was read and chosen to the model that the user holds."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pytensor.tensor as pt

from saeme_pymc.arrays import Named, Value
from saeme_pymc.building.builder import Builder, new_model
from saeme_pymc.building.priors import Priors
from saeme_pymc.building.scopes import in_scope, scoped
from saeme_pymc.components.effects.across_categories import factor_name
from saeme_pymc.factories.blueprint import regression_parameters
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.factories.unit.build.guide import guide_for
from saeme_pymc.factories.unit.build.model import blueprint_of
from saeme_pymc.factories.unit.build.variables import (
    add_covariates,
    add_regression,
    observe,
)
from saeme_pymc.factories.unit.categories.choose import CategoryChoices
from saeme_pymc.factories.unit.categories.findings import CategoryFindings
from saeme_pymc.factories.unit.categories.hierarchy import (
    correlated,
    draw_outcomes,
    effects_of,
    family_of,
    joint_density,
    outcome_density,
    own_places,
    predictors_of,
)
from saeme_pymc.factories.unit.cells import distinct, interleaved
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.nested import nested_in
from saeme_pymc.factories.unit.read import Inputs
from saeme_pymc.factories.unit.scaling import has_assumed_errors, with_errors_times
from saeme_pymc.factories.unit.scores import is_bulky


def build_categories(inputs: Inputs, choices: CategoryChoices, priors: Priors) -> Model:
    """The model and its hook."""
    model = _built(inputs, choices, priors)
    if not has_assumed_errors(choices.data):
        return model
    return replace(model, _rescaled=partial(_with_errors_times, inputs, choices, priors))


def _with_errors_times(
    inputs: Inputs, choices: CategoryChoices, priors: Priors, factor: float
) -> Model:
    scaled = choices._replace(data=with_errors_times(choices.data, factor))
    return _built(inputs, scaled, deepcopy(priors))


def _built(inputs: Inputs, choices: CategoryChoices, priors: Priors) -> Model:
    data, family = choices.data, family_of(choices.data)
    plain = blueprint_of(inputs, data, choices.tables, choices.notes, priors, CategoryFindings)
    own = regression_parameters(*(effect.parameters for effect in data.effects))
    ties = [
        f"{name} effects have LKJ(2) correlations across categories" for name in correlated(data)
    ]
    blueprint = replace(
        plain,
        method=f"Unit-level {family.name} model",
        hierarchy=plain.hierarchy + ties,
        parameters=(
            *(scoped(scope, name) for name in own for scope in family.scopes),
            *family.reported,
            *(f"rho_{name}" for name in correlated(data)),
            *data.noisy.parameters,
        ),
        numbers_per_draw=plain.numbers_per_draw * len(family.labels),
        bulky=tuple(
            scoped(s, e.variable) for s in family.scopes for e in data.effects if is_bulky(e)
        ),
        remedy="merge rare categories or use tighter priors",
    )
    built = _variables(choices, priors)
    return finished(built.model, blueprint, built.shortcuts)


def _variables(choices: CategoryChoices, priors: Priors) -> Builder:
    data, family = choices.data, family_of(choices.data)
    with new_model(priors) as build:
        for grouping in correlated(data):
            _correlations(build, grouping, family.scopes)
        for place, (scope, binary) in enumerate(zip(family.scopes, choices.binary, strict=True)):
            with build.within(scope) as own:
                split = replace(binary, effects=effects_of(data, binary.effects, place))
                add_regression(own, split, guide_for(split))
        family.beside_regression(build, data.sample)
        add_covariates(build, data)
        both = _collapsed_density(data, build.named)
        density, draw = partial(outcome_density, data, xp=pt), partial(draw_outcomes, data)
        observe(build, data, both, density, draw)
    return build


def _correlations(build: Builder, grouping: str, scopes: list[str]) -> None:
    title = f"a {grouping}'s effects" if grouping != "area" else "an area's effects"
    factor = build.correlation_factor(factor_name(grouping), len(scopes), title)
    pairs = list(combinations(range(len(scopes)), 2))
    build.dimensions({"category_pair": [f"{scopes[j]}, {scopes[k]}" for j, k in pairs]})
    products = [(factor[j] * factor[k]).sum() for j, k in pairs]
    build.derived(f"rho_{grouping}", pt.stack(products), "category_pair")


def _collapsed_density(data: UnitData, named: Named) -> Value:
    """With exact covariates, each cell of like units has a count of each category."""
    nested = nested_in(data, data.effects)
    for scope in family_of(data).scopes:
        sums = nested.summed(in_scope(named, scope))
        named = {**named, **{scoped(scope, name): value for name, value in sums.items()}}
    if not data.is_exact:
        rows = distinct(data).data
        rows = rows.take(interleaved(rows.sample))
        return (joint_density(rows, rows.sample.outcome, named, pt) * rows.sample.power).sum()
    family, units = family_of(data), data.sample.units
    cell, first = units.cells(units.matrix.T)
    counts = np.zeros((len(family.labels), len(first)))
    np.add.at(counts, (own_places(data), cell), data.sample.power)
    order = interleaved(data.sample.take(first))
    first, counts = first[order], counts[:, order]
    linear = predictors_of(data, units.take(first), named, pt).means
    log_shares = family.log_shares(linear, units.area[first], named, pt)
    return sum((own[0] * count).sum() for own, count in zip(log_shares, counts, strict=True))
