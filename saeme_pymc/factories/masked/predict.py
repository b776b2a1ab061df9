"""The area-level hook, with each area's true make-up drawn before its mean."""

from typing import ClassVar

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws
from saeme_pymc.factories.area.predict import AreaHook, Weighed
from saeme_pymc.factories.masked.makeups import (
    makeup_shifts,
    with_drawn_makeups,
    with_normal_makeups,
)
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.masking.unmasking.reader import MaskedReader
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.groups import choose
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record


@record("masked_hook")
class MaskedHook(AreaHook):
    """The fitted areas, and how to read more of them with their records."""

    reader: MaskedReader

    keywords: ClassVar[tuple[str, ...]] = ("records",)

    def read(self, new_areas: pd.DataFrame, **data: pd.DataFrame) -> Areas:
        """Other areas, with the covariates of their masked records."""
        return self.reader.read(new_areas, records=data.get("records"))

    def weigh(self, areas: Areas, theta: Normal, draws: Draws, rng: np.random.Generator) -> Weighed:
        """The mean under one drawn make-up, and the likelihood summed over them all."""
        theta = with_normal_makeups(theta, areas, draws)
        if areas.makeup_log_weights is None:
            return super().weigh(areas, theta, draws, rng)
        shifts, log_weights = makeup_shifts(areas, draws), areas.makeup_log_weights.T
        means = theta.mean[:, None] + shifts
        fits = self.data.transform.evidence(areas.estimates, means, theta.variance[:, None])
        terms = np.where(areas.sampled, fits, 0) + log_weights
        evidence = densities.log_sum_exp(terms, np)
        chosen = choose(np.exp(terms - evidence[:, None]), 1, rng)
        prior = Normal(np.take_along_axis(means, chosen, 1)[:, 0], theta.variance)
        between = (shifts**2 * np.exp(log_weights)).sum(axis=1)
        return Weighed(prior, evidence, theta.variance + between)

    def before_direct(
        self, areas: Areas, theta: Normal, draws: Draws, rng: np.random.Generator
    ) -> Normal:
        """The means under a make-up that is drawn afresh."""
        theta = with_normal_makeups(theta, areas, draws)
        if areas.makeup_log_weights is None:
            return theta
        return with_drawn_makeups(theta, makeup_shifts(areas, draws), areas, rng)

    def width(self, areas: Areas) -> int:
        """The longest list of make-ups."""
        return 1 if areas.makeup_offsets is None else areas.makeup_offsets.shape[1]
