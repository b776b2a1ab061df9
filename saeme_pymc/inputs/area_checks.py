"""Whether areas that have been read can support a fit or a prediction."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools
from saeme_pymc.errors import InputError, counted, listing, plural
from saeme_pymc.inputs.area_reader import AreaReader
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.design import check_rank
from saeme_pymc.inputs.labels import lookalike_notes, row_positions
from saeme_pymc.inputs.panel import Panel, check_shared_periods
from saeme_pymc.notices import Notice


def check_areas(areas: Areas, reader: AreaReader, shrunk: Collection[str] = ()) -> list[Notice]:
    """Refuse data that cannot support a fit, and return the warnings about the rest.

    Without ``me`` terms, the coefficients that a prior has ``shrunk`` may outnumber the areas.
    """
    outcome, sampled = reader.design.formula.outcome, areas.take(areas.sampled)
    if areas.panel is not None:
        _check_panel(areas.panel, areas.panel.take(areas.sampled), reader)
    varies = np.ptp(sampled.matrix, axis=0) > 0 if len(sampled.index) else False
    free = ~(np.isin(areas.names, [] if areas.noisy else list(shrunk)) & varies)
    names = tuple(name for name, flag in zip(areas.names, free, strict=True) if flag)
    if len(sampled.index) < len(names) + 2:
        raise InputError(
            f"Too few areas: {outcome} is given for {plural(len(sampled.index), 'area')}, but "
            f"{plural(len(names), 'coefficient')} and a variance need at least "
            f"{len(names) + 2}. Add areas or remove covariates."
        )
    check_rank(sampled.matrix[:, free], names, "the areas with a direct estimate")
    if np.ptp(sampled.direct) == 0:
        raise InputError(f"{outcome} is the same in every area, so there is nothing to model.")
    if sampled.gaps is not None:
        _check_enough_values(sampled.gaps, areas, reader)
    notes = [*lookalike_notes(areas.index.unique(0), str(reader.area)), *areas.notes]
    notes += reader.survey.notes if reader.survey else ()
    fitted = reader.design.fitted_to(areas.names, sampled.matrix)
    notes += fitted.range_notes(areas.names, areas.matrix, areas.index)
    exact = sampled.index[sampled.sampling_var == 0]
    if len(exact) and not reader.is_rate:
        notes.append(
            Notice(
                "zero_sampling_variance",
                f"The sampling variance is zero for {counted(exact)}. Their direct estimates are "
                "taken as exact, with intervals of no width. That is right for a census; if the "
                "sample was just too small, smooth the variances with sae.smooth_variances.",
            )
        )
    return notes


def _check_panel(panel: Panel, sampled: Panel, reader: AreaReader) -> None:
    check_shared_periods(panel)
    outcome, time, labels = reader.design.formula.outcome, reader.time, panel.periods.labels
    counts = np.bincount(sampled.area, minlength=1)
    if counts.max() < 2:
        raise InputError(
            f"No area has {outcome} in two periods, so nothing shows how areas change. Add "
            "periods, or leave out time=."
        )
    if (counts > 0).sum() < 3:
        raise InputError(
            f"Too few areas: {outcome} is given for {(counts > 0).sum()}, of 3 needed."
        )
    empty = labels[np.bincount(sampled.period, minlength=len(labels)) == 0]
    if len(empty) and time in reader.design.levels:
        raise InputError(
            f"No area has {outcome} in {listing(empty)}, so the formula's fixed effect of that "
            f"{time} cannot be estimated. To forecast, put a trend in its place, and in area_level "
            f"add (1 | {time}), which gives a new period a fresh effect."
        )


def _check_enough_values(gaps: Bools, areas: Areas, reader: AreaReader) -> None:
    names = areas.noisy_names or [term.column for term in reader.design.formula.noisy]
    for name, given in zip(names, (~gaps).sum(axis=0), strict=True):
        if given < len(areas.names) + 2:
            raise InputError(
                f"{name} is given for {plural(int(given), 'area')} with a direct estimate, "
                f"and its coefficient needs at least {len(areas.names) + 2}. Remove it."
            )


def prediction_notes(areas: Areas, reader: AreaReader, sampled: pd.Index) -> list[Notice]:
    """Warn of extrapolation, and of fitted areas that come back without their direct estimates."""
    notes = [*areas.notes, *reader.design.range_notes(areas.names, areas.matrix, areas.index)]
    seen = row_positions(areas.index, sampled, "new_areas", "the fitted data") >= 0
    ignored = areas.index[seen & ~areas.sampled]
    if len(ignored) == 0:
        return notes
    return [
        *notes,
        Notice(
            "predicted_without_direct",
            f"new_areas has no direct estimate for {counted(ignored)}, though the fit had one, so "
            "they are predicted from the covariates. Include the outcome's columns to use it.",
        ),
    ]
