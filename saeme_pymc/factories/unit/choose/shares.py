"""Where the true classes' shares come from: a register, or else a model of them."""

from dataclasses import replace

import numpy as np

from saeme_pymc.components.covariates.shares import Shares, SharesName, first_shares, log_ratios
from saeme_pymc.errors import listing
from saeme_pymc.factories.unit.read import Inputs
from saeme_pymc.inputs.labels import positions


def shares_of(inputs: Inputs, asked: SharesName) -> Shares:
    """A population's true shares are used; its other shares predict the true ones."""
    categories, units, table = inputs.categories, inputs.sample.units, inputs.table
    shares = first_shares(categories, units, asked)
    if inputs.population is None or shares.known is not None:
        return shares
    population = inputs.population.units
    place = positions(units.areas, population.areas, "sample", "population")
    counts = categories.class_counts(population)[:, place]
    if inputs.sample.labels != "true" or shares.basis.size:
        source = "each area's shares, estimated from the population's"
        return replace(shares, source=source, population_ratios=log_ratios(counts))
    possible = counts[:, units.area] > 0
    for term, name in enumerate(categories.columns):
        if name in categories.transitions:
            by_class = categories.transitions[name][categories.classes[:, term]]
            possible &= by_class[:, units.categories[:, term]] > 0
    table.refuse(
        ~possible.any(axis=0),
        "No true category in the population can give the observed "
        f"{listing(categories.transitions)}",
        "Check the matrix's zeros, and population_labels.",
    )
    known = np.log(counts / counts.sum(axis=0) + 1e-300)
    return replace(shares, source="each area's shares in the population", known=known)
