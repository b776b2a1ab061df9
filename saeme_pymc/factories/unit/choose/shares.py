"""Where the true classes' shares come from: a register, or else a model of them."""

from dataclasses import replace

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.components.covariates.shares import Shares, SharesName, first_shares, log_ratios
from saeme_pymc.errors import listing
from saeme_pymc.factories.unit.choose.register import Register, fit_shares, with_spread
from saeme_pymc.factories.unit.read import Inputs
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.units import Units

_STEPS = 30


def shares_of(inputs: Inputs, asked: SharesName) -> Shares:
    """A register's true classes anchor the shares. Its observed ones only predict them."""
    categories, units = inputs.categories, inputs.sample.units
    shares = first_shares(categories, units, asked)
    if inputs.population is None or shares.known is not None:
        return shares
    population = inputs.population.units
    place = positions(units.areas, population.areas, "sample", "population")
    counts = categories.class_counts(population)[:, place]
    if inputs.sample.labels != "true":
        source = "each area's shares, estimated from the population's"
        return replace(shares, source=source, population_ratios=log_ratios(counts))
    _refuse_impossible(inputs, counts)
    if not shares.basis.size:
        known = np.log(counts / counts.sum(axis=0) + 1e-300)
        return replace(shares, source="each area's shares in the population", known=known)
    known, slopes = fit_shares(_register(shares, population, units), counts)
    source = "each area's shares in the population, given the exact covariates"
    return replace(shares, source=source, known=known, slopes=slopes)


def pooled_shares(shares: Shares, units: Units) -> Shares:
    """One set for all units, with the categories whose matrix is in doubt taken as written.

    A unit's expected class then follows from its written one alone. Shares that could also follow
    the area and the covariates would be bent to fit the outcome.
    """
    categories = shares.categories
    as_written = {
        name: np.eye(len(categories.design.levels[name])) + 1e-9 for name in categories.vague(units)
    }
    log_shares = np.zeros((len(categories.classes), 1))
    for _ in range(
        _STEPS
    ):  # expectation and maximisation, which undoes the matrices that are known
        counts = categories.first_guess(units, log_shares, as_written).sum(axis=1, keepdims=True)
        log_shares = np.log(counts + 0.5)
    known, source = np.tile(log_shares, len(units.areas)), "the whole sample's shares"
    return Shares(categories, source, shares.basis[:, :0], shares.centre, known, is_pooled=True)


def _register(shares: Shares, population: Units, sampled: Units) -> Register:
    """The population's rows in the sampled areas."""
    _, units = population.within(sampled.areas)
    classes = shares.categories.written_class(units)
    rows = Register(units.area, classes, shares.predictors(units), units.count)
    if units.count.max() <= 1:
        return rows
    return with_spread(rows, shares.predictors(sampled), sampled.area)


def _refuse_impossible(inputs: Inputs, counts: Floats) -> None:
    categories, units = inputs.categories, inputs.sample.units
    possible = counts[:, units.area] > 0
    for term, name in enumerate(categories.columns):
        if name in categories.transitions:
            by_class = categories.transitions[name][categories.classes[:, term]]
            possible &= by_class[:, units.categories[:, term]] > 0
    inputs.table.refuse(
        ~possible.any(axis=0),
        "No true category in the population can give the observed "
        f"{listing(categories.transitions)}",
        "Check the matrix's zeros, and population_labels.",
    )
