"""Multi-way tables by area that add up to the census."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from saeme_pymc.baselines.generalised_raking import calibrated
from saeme_pymc.building.priors import GivenPriors, Priors
from saeme_pymc.errors import InputError, check_choice, read_flag
from saeme_pymc.factories.blueprint import Blueprint
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.factories.table.clusters import with_clusters
from saeme_pymc.factories.table.covariates import read_covariates
from saeme_pymc.factories.table.data import TableData, check_size, read_reference
from saeme_pymc.factories.table.describe import describe, table_notes
from saeme_pymc.factories.table.earlier import check_totals, fits_in, given_first, read_earlier
from saeme_pymc.factories.table.hierarchy import hierarchy
from saeme_pymc.factories.table.predict import TableHook
from saeme_pymc.inputs.cells import names_of
from saeme_pymc.inputs.cross_table import read_cross_table
from saeme_pymc.inputs.kinds import Label, Neighbours
from saeme_pymc.inputs.neighbours import read_graph
from saeme_pymc.inputs.sampling_design import Design, one_design, unused_notes
from saeme_pymc.results.result import Result


def table(
    sample: pd.DataFrame,
    *,
    outcome: str | Sequence[str],
    by: str | Sequence[str] | None,
    area: str,
    margins: pd.DataFrame | Result | Sequence[Result],
    totals: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    count: str = "count",
    priors: GivenPriors = None,
    weight: str | None = None,
    cluster: str | None = None,
    sample_count: str | None = None,
    estimate: str | None = None,
    sample_size: str | None = None,
    structural_zeros: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    effects: Literal["shared", "independent"] | None = None,
    neighbours: Neighbours | None = None,
    heavy_tails: bool = False,
    reference: Label | list[Label] = None,
    rake: bool = True,
    design: Design | None = None,
    covariates: pd.DataFrame | None = None,
    formula: str | None = None,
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
        Or a fitted table, for a second table that agrees with it in every draw on the columns
        that they share, and leaves out its other outcomes. Shared outcomes join ``by``. Of a list
        of fitted tables, the first is used so, and each draw is raked to the others.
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
    cluster
        The column of clusters that were sampled together, such as households or schools. Its
        labels may start afresh in each area. The effective counts are divided by design effects,
        which ``tables["clusters"]`` shows, and those not sampled are taken to live in clusters too.
    sample_count
        The column that says how many people a row of ``sample`` stands for. Without ``weight`` and
        ``cluster`` it may be an effective count: a direct share times its effective sample size.
    estimate, sample_size
        The columns of Horvitz–Thompson estimates of the cells and of each area's whole sample
        size, for the paper's Gaussian likelihood. Counts are better, if you have them.
    structural_zeros
        Impossible cells: each row rules out the cells that match it on the frame's columns.
    effects
        ``"shared"``, the default, gives an area one effect across its groups as well as one in
        each. ``"independent"`` has only the second.
    neighbours
        Which areas touch, as for ``area_level``. The part ``spatial_share`` of the variance of
        the areas' effects is then shared with their neighbours (BYM2).
    heavy_tails
        Student t effects with 4 degrees of freedom, for a few very unusual areas.
    reference
        The category that log-odds are taken against: the commonest, or the paper's last.
    rake
        If false, the draws meet ``margins`` but are not raked to the totals.
    design
        A ``sae.Design``, in place of the keywords that name its columns.
    covariates, formula
        A table with a row for each area, and its terms, such as ``"~ claimants + me(rent,
        se=rent_se)"``. Each category gets its own slopes, named as in ``unemployed::claimants``.

    Returns
    -------
    Model
        Not yet sampled. Its ``fit`` gives the counts, indexed by area, group and category. Unless
        ``rake`` is false, every draw meets ``margins`` and ``totals``.

    References
    ----------
    Deville, Särndal and Sautory (1993). Generalized raking procedures in survey sampling. Journal
    of the American Statistical Association 88, 1013–1020.

    Gunn and Dunson (2005). A transformation approach for incorporating monotone or unimodal
    constraints. Biostatistics 6, 434–449.

    Examples
    --------
    The census counts schools by county and level, and only the sample says which won an award.

    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools").query("county in ['Fresno', 'Kern', 'Orange']")
    >>> census = schools.groupby(["county", "level"]).size().reset_index(name="count")
    >>> totals = schools.groupby(["level", "award"]).size().reset_index(name="count")
    >>> columns = {"outcome": "award", "by": "level", "area": "county"}
    >>> fit = sae.table(schools[::4], **columns, margins=census, totals=totals).fit(seed=1)
    >>> fit.estimates["estimate"].groupby("award").sum().round().to_dict()
    {'No': 247.0, 'Yes': 537.0}
    >>> schools["award"].value_counts().sort_index().to_dict()
    {'No': 247, 'Yes': 537}
    """
    chosen = Priors(priors, {})
    design = one_design(design, Design(weight=weight, cluster=cluster))
    if effects is None:
        effects = "independent" if chosen.is_paper else "shared"
    check_choice("effects", effects, ("shared", "independent"))
    if chosen.is_paper and effects == "shared":
        raise InputError("The paper's priors are for effects='independent'. Drop one of the two.")
    if neighbours is not None and effects == "independent":
        raise InputError(
            "neighbours= links the areas' shared effects, which effects='independent' and "
            "priors='paper' leave out. Drop one of the two."
        )
    heavy_tails, rake = read_flag("heavy_tails", heavy_tails), read_flag("rake", rake)
    groups: object = by
    outcomes: object = outcome
    if fits := fits_in(margins):
        groups, outcomes, margins = given_first(fits, area, by, outcome, count)
        check_totals(fits, totals)
        if len(fits) > 1 and not rake:
            raise InputError("Only raking can meet several tables in margins. Drop rake=False.")
    cells = read_cross_table(
        sample,
        outcome=outcomes,
        by=groups,
        area=area,
        margins=margins,
        totals=totals,
        count=count,
        weight=design.weight,
        sample_count=sample_count,
        estimate=estimate,
        sample_size=sample_size,
        structural_zeros=structural_zeros,
        cluster=design.cluster,
    )
    check_size(cells)
    cells, clustering = with_clusters(cells)
    data = TableData(
        table=cells,
        reference=read_reference(cells, reference, chosen.is_paper),
        rake=rake,
        survey_totals=calibrated(cells).sum(axis=0) if totals is None and len(fits) < 2 else None,
        earlier=read_earlier(fits, cells) if fits else None,
        shared=effects == "shared" and len(cells.axes["group"]) > 1,  # else the two are one
        heavy_tails=heavy_tails,
        clustering=clustering,
        graph=None if neighbours is None else read_graph(neighbours, cells.axes["area"]),
        covariates=read_covariates(covariates, formula, cells),
    )
    method = f"Table model with {effects} area effects"
    options: dict[str, object] = {"effects": effects, "heavy_tails": heavy_tails, "raked": rake}
    if data.covariates is not None:
        options |= {"covariates": formula, "covariates_hash": data.covariates.areas.digest()}
    if fits:
        options["margins_from"] = [fit.outcome for fit in fits]
    blueprint = Blueprint(
        method=f"{method}, raked" if rake else method,
        outcome=" × ".join(map(str, names_of(outcome, "outcome"))),
        hierarchy=describe(data, chosen.is_paper),
        priors=chosen,
        hook=TableHook(data),
        parameters=data.parameters,
        notes=[
            *cells.notes,
            *table_notes(data),
            *unused_notes(design, "table", ["weight", "cluster"]),
        ],
        provenance=cells.provenance() | options,
        numbers_per_draw=4 * len(cells.index),
        remedy="merge rare categories or give sigma_area and sigma_cell tighter priors",
    )
    build = hierarchy(data, chosen)
    return finished(build.model, blueprint, build.shortcuts)
