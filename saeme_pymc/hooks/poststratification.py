"""Estimates for any groups of a population, from a unit-level fit."""

from collections.abc import Sequence

from saeme_pymc.files.batches import Source
from saeme_pymc.files.population import (
    Population,
)
from saeme_pymc.hooks.indicators import indicators
from saeme_pymc.inputs.samples import PopulationLabels
from saeme_pymc.results.result import Result


def poststratify(
    fit: Result,
    population: Source | Population,
    *,
    by: str | Sequence[str] | None = None,
    count: str | int | None = None,
    population_labels: PopulationLabels | None = None,
    seed: int | None = None,
) -> Result:
    """The outcome's mean in each group of a population. It is ``indicators`` for the mean.

    A level of an effect that the sample lacks gets a fresh draw. Where an area is as large as it
    was in the fit's own population, its sampled units keep their outcomes; elsewhere every unit
    is predicted. Calls with one seed share their draws of the effects, so their groupings agree.

    Parameters
    ----------
    fit
        A result of ``unit_level``, fresh or loaded.
    population
        A register or a table of cells, with the area and every column of the formula, or the
        path of a file that holds one.
    by
        Any of its columns. By default the area; an empty list gives the whole population.
    count, population_labels
        As in ``unit_level``, and by default as they were given there.
    seed
        By default the fit's.

    Returns
    -------
    Result
        Indexed by the columns in ``by``. ``size`` is each group's units, trials or exposure.
        ``direct`` and ``n`` are there if the formula's columns and the area place each sampled
        unit in its group.

    References
    ----------
    Gelman and Little (1997). Poststratification into many categories using hierarchical logistic
    regression. Survey Methodology 23, 127–135.

    Examples
    --------
    From one school in twenty, the mean score of each level of school is found to within 2%.

    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")
    >>> model = sae.unit_level("score ~ meals + (1 | level)", schools[::20], area="county")
    >>> found = sae.poststratify(model.fit(seed=1), schools, by="level")
    >>> truth = schools.groupby("level")["score"].mean()
    >>> ((found.estimates["estimate"] / truth - 1).abs() < 0.02).to_dict()
    {'elementary': True, 'high': True, 'middle': True}
    """
    found = indicators(
        fit, population, "mean", by=by, count=count, population_labels=population_labels, seed=seed
    )
    return found["mean"]
