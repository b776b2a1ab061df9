"""What a fit of categories keeps, in order to predict the shares of any population."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, Unpack

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.building.scopes import scoped
from saeme_pymc.census.request import Found, Request
from saeme_pymc.errors import InputError
from saeme_pymc.factories.unit.categories.beside import beside_shares
from saeme_pymc.factories.unit.categories.hierarchy import (
    draw_outcomes,
    effects_of,
    family_of,
    outcome_density,
)
from saeme_pymc.factories.unit.categories.shares import draw_count, draw_shares
from saeme_pymc.factories.unit.cells import distinct
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.predict.closed import by_indicator, census_target
from saeme_pymc.factories.unit.predict.groups import grouped
from saeme_pymc.factories.unit.predict.over_time import rows_of
from saeme_pymc.factories.unit.predict.population import merged_target, target_notes
from saeme_pymc.factories.unit.read import read_listed
from saeme_pymc.factories.unit.scores import is_bulky, standard_scores
from saeme_pymc.inputs.samples import POPULATION_KEYWORDS, PopulationOptions
from saeme_pymc.numerics.blocks import blocks, draws_in
from saeme_pymc.records import record
from saeme_pymc.results.categories import crossed_with
from saeme_pymc.results.context import GroupMeans
from saeme_pymc.results.redraw import flat_draws, for_population, with_draws
from saeme_pymc.results.result import Result


@record("category_hook")
class CategoryHook:
    """It holds the sample, but no population."""

    data: UnitData
    denominators: pd.Series | None = None  # of the fitted population's areas

    keywords: ClassVar[tuple[str, ...]] = POPULATION_KEYWORDS

    def predict(
        self,
        fit: Result,
        new_areas: pd.DataFrame,
        rng: np.random.Generator,
        **options: Unpack[PopulationOptions],
    ) -> Result:
        """The shares of another population. Its sampled areas include their sampled units."""
        assert fit._tree is not None
        data, labels = self.data.read_as(options), family_of(self.data).labels
        listed = read_listed(new_areas, data.sample, whole=False, name="new_areas")
        target, sample = merged_target(listed, data), data.sample
        draws, domains = flat_draws(fit._tree["posterior"]), target.units.domains.levels
        shares, sizes = draw_shares(data, target, draws, rng), target.units.denominators
        layout = crossed_with(domains, labels, sample.periods is not None)
        beside = beside_shares(data, draws, shares, layout, sample.in_rows(domains), sizes)
        fit = for_population(fit)
        respondents = pd.Series(beside.respondents, layout.index)
        context = replace(
            fit._context,
            estimand=replace(fit._context.estimand, has_sizes=True, respondents=respondents),
            rows=rows_of(sample, domains).by_category(labels.name),
            response=beside.response,
        )
        columns = beside.columns | {"size": layout.repeated(sizes)}
        notes = target_notes(target, sample)
        return with_draws(fit, layout.flat(shares), layout.index, columns, notes, _context=context)

    def indicators(
        self, draws: Draws, request: Request, options: PopulationOptions, rng: np.random.Generator
    ) -> Found:
        """Each category's share of each group of a population, or its number there."""
        labels = family_of(self.data).labels
        if not request.has_closed_form:
            raise InputError(
                f"The categories of {labels.name} have shares and counts, and no other indicator. "
                "Ask for 'mean' or 'total', with no size= or observed=. For a ratio, use derive."
            )
        data = self.data.for_census(request.population, options)
        target, by = census_target(data, draws, request)
        groups = grouped(data, target, by, self.denominators)
        parts = draw_shares(data, groups.target, draws, rng)
        shares = np.stack([parts[..., k] @ groups.pooling.T for k in range(len(labels))], axis=-1)
        periods = data.sample.periods
        over_time = periods is not None and list(by[-1:]) == [periods.labels.name]
        layout = crossed_with(groups.levels, labels, over_time)
        columns, notes = {"size": layout.repeated(groups.sizes)}, target_notes(target, data.sample)
        found = GroupMeans(layout.flat(shares), layout.index, columns, notes)
        if groups.sampled is not None:
            beside = beside_shares(
                data, draws, shares, layout, groups.sampled, groups.sizes, groups.included
            )
            found = found._replace(
                extras=beside.columns | columns,
                respondents=beside.respondents,
                response=beside.response,
            )
        return by_indicator(found, request)

    def log_likelihood(self, draws: Draws, units: slice) -> Floats:
        """Draws × those sampled units."""
        data, row = distinct(self.data.take(units))
        values = np.empty((draw_count(draws), len(row)))
        for block in blocks(len(values), len(row) * len(data.categories.classes)):
            found = outcome_density(data, data.sample.outcome, draws_in(draws, block), np)
            values[block] = found[:, row]
        powers = self.data.sample.powers
        return values if powers is None else values * powers[units]

    def standard_scores(self) -> dict[str, Callable[[Draws, slice], Floats]]:
        """How to find those of each effect whose draws are kept without them."""
        return {
            scoped(scope, effect.variable): partial(standard_scores, effect, scope=scope)
            for place, scope in enumerate(family_of(self.data).scopes)
            for effect in effects_of(self.data, self.data.effects, place)
            if is_bulky(effect)
        }

    def replicate(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Draws × units: the sample's categories again, as places among the labels."""
        outcomes = np.empty((draw_count(draws), len(self.data.sample.outcome)))
        for block in blocks(len(outcomes), outcomes.shape[1] * len(self.data.categories.classes)):
            outcomes[block] = draw_outcomes(self.data, draws_in(draws, block), rng)
        return outcomes
