"""What is settled from the data, by a binary fit of each split."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.building.scopes import scoped
from saeme_pymc.components.covariates.shares import SharesName
from saeme_pymc.components.outcomes.binomial import Binomial
from saeme_pymc.components.outcomes.categories import Categories, Split
from saeme_pymc.errors import label_text
from saeme_pymc.factories.unit.choose.errors import error_checks
from saeme_pymc.factories.unit.choose.shares import shares_of
from saeme_pymc.factories.unit.choose.weights import weighting
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.read import Inputs
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.notices import Notice


class CategoryChoices(NamedTuple):
    """The model's components, and each predictor's own."""

    data: UnitData
    binary: list[UnitData]  # one for each split
    tables: dict[str, pd.DataFrame]
    notes: list[Notice]


def choose_categories(inputs: Inputs, family: Categories, shares: SharesName) -> CategoryChoices:
    """A unit has one power, which is the least that any split would give it."""
    sample, splits = inputs.sample, family.splits
    population = None if inputs.population is None else inputs.population.units
    designs = [
        weighting(sample, Binomial(), inputs.effects, population, of_split(sample, split))
        for split in splits
    ]
    powers = [design.powers for design in designs if design.powers is not None]
    sample = replace(sample, powers=np.min(powers, axis=0) if powers else None)
    effects = [(*inputs.effects, *design.effects) for design in designs]
    data = UnitData(sample, family, inputs.noisy, shares_of(inputs, shares), effects[0])
    binary = [
        replace(data, sample=of_split(sample, split), family=Binomial(), effects=own)
        for split, own in zip(splits, effects, strict=True)
    ]
    checks = [error_checks(each, inputs.as_given) for each in binary]
    found = [design.tables | own for design, (own, _) in zip(designs, checks, strict=True)]
    notes = [note for design in designs for note in design.notes]
    notes += [note for _, doubts in checks for note in doubts]
    first_of_kind = {note.code: note for note in reversed(notes)}
    notes = [*reversed(first_of_kind.values()), *_lone_area_notes(sample, family)]
    return CategoryChoices(data, binary, _stacked(found, family.scopes), notes)


def of_split(sample: Sample, split: Split) -> Sample:
    """A binomial sample, in which a unit on neither side has no trial."""
    places = sample.outcome.astype(np.intp)
    trials = (split.these | split.those)[places].astype(float)
    units = replace(sample.units, trials=trials)
    return replace(sample, outcome=split.these[places].astype(float), units=units)


def _stacked(found: list[dict[str, pd.DataFrame]], scopes: list[str]) -> dict[str, pd.DataFrame]:
    """Coefficients get their scopes. Of a test, the clearest split stands, allowing for that."""
    tables = {}
    for name in found[0]:
        each = [own[name] for own in found]
        if "p_value" in each[0]:
            clearest = min(each, key=lambda table: table["p_value"].min())
            tables[name] = clearest.assign(p_value=(len(each) * clearest["p_value"]).clip(upper=1))
        else:
            tables[name] = pd.concat(
                table.set_axis(table.index.map(lambda row, scope=scope: scoped(scope, row)))
                for table, scope in zip(each, scopes, strict=True)
            )
    return tables


def _lone_area_notes(sample: Sample, family: Categories) -> list[Notice]:
    units, notes = sample.units, []
    for place in range(len(family.labels)):
        if len(areas := np.unique(units.area[sample.outcome == place])) == 1:
            notes.append(
                Notice(
                    "category_in_one_area",
                    f"Only {units.areas.name} {label_text(units.areas[areas[0]])} has anybody with "
                    f"{family.labels.name} = {family.text(place)} in the sample. Its share in the "
                    "other areas then rests on the priors. Check its spelling, or merge it with "
                    "another category.",
                )
            )
    return notes
