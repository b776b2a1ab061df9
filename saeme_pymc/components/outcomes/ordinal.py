"""Categories in an order."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from saeme_pymc.arrays import Backend, Draws, Floats, Ints, Named, Value
from saeme_pymc.components.effects.effect import fitted_or_new
from saeme_pymc.components.outcomes.categories import Categories, Split
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.labels import levels_of
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.arithmetic import total
from saeme_pymc.numerics.normals import Hint, Normal
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_WIDTH = 5.0  # of a width's half-normal prior, on the scale of the log-odds
_VARIES = 0.3  # of that on σ, the log-widths' standard deviation between areas


@record("ordinal_family")
class Ordinal(Categories):
    """Proportional odds (McCullagh 1980): logit Pr(y > k) = η − c_k.

    The cut that halves the sample is zero, so that the intercept keeps its usual meaning and prior.
    Real areas differ in how spread out they are, which one shift cannot show. So an inner
    category's width in an area is its common width times a log-normal factor, whose σ is fitted.
    """

    name = "ordinal"
    most = 50

    def own_order(self, column: pd.Series, codes: Ints) -> Ints:
        """The user's. The alphabet is no order."""
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        if not is_ordered and levels_of(column).infer_objects().dtype.kind not in "biuf":
            raise InputError(
                f"family='ordinal' needs the order of {column.name}, whose categories are "
                f"{listing(levels_of(column))}. Give it with pd.Categorical(values, categories="
                "[lowest, ..., highest], ordered=True), or as numbers. If they have no order, use "
                "family='categorical'."
            )
        return np.arange(codes.max() + 1)

    @property
    def splits(self) -> list[Split]:
        """The upper half against the lower."""
        above = np.arange(len(self.labels)) > self._middle
        return [Split("", above, ~above)]

    @property
    def cuts(self) -> list[str]:
        """Such as ``fair|good``."""
        return [f"{self.text(k)}|{self.text(k + 1)}" for k in range(len(self.labels) - 1)]

    @property
    def reported(self) -> tuple[str, ...]:
        """Two categories have no width."""
        return ("threshold", "sigma_width") if len(self.labels) > 2 else ("threshold",)

    def beside_regression(self, build: "Builder", sample: Sample) -> None:
        """The widths and the cuts, and from those the thresholds as R's ordinal has them."""
        xp, starts = build.xp, np.diff(logit(self._below))
        widths = [
            build.scale(f"width_{k}", width=_WIDTH, start=start, label=f"width[{self.text(k)}]")
            for k, start in enumerate(starts, 1)
        ]
        build.dimensions({"cut": self.cuts, "inner": list(map(self.text, self.order[1:-1]))})
        cuts = xp.stack(list(accumulate(widths, initial=xp.as_tensor(np.float64(0)))))
        cuts = build.derived("cut_raw", cuts - cuts[self._middle], "cut")
        is_intercept = np.array([1.0 * (name == "Intercept") for name in sample.design.names])
        build.derived("threshold", cuts - (build.named["beta"] * is_intercept).sum(), "cut")
        if widths:
            build.scale("sigma_width", width=_VARIES, start=0.1, label="sigma_width")
            prior, hint = _log_factor(build.named), self._hint(sample, starts)
            build.normal("width_effect", prior, hint, "inner", "sampled_area")

    def for_areas(self, draws: Draws, seen: Ints, rng: np.random.Generator) -> dict[str, Floats]:
        """The widths' factors."""
        if len(self.labels) == 2:
            return {}
        return {"width_effect": fitted_or_new(draws["width_effect"], seen, _log_factor(draws), rng)}

    def log_shares(
        self, linear: Sequence[Value], area: Ints, named: Named, xp: Backend
    ) -> list[Value]:
        """Pr(y = k) = Pr(y > k − 1) × Pr(y ≤ k) × (1 − exp(c_{k−1} − c_k)), with no cancelling."""
        cuts = self._cuts_by_area(named, xp)
        gaps = [xp.log(-xp.expm1(lower - upper))[..., area] for lower, upper in pairwise(cuts)]
        beyond = [linear[0] - (cut[..., area] if gaps else cut) for cut in cuts]
        at_most = [-densities.softplus(each, xp) for each in beyond]
        above = [own + each for own, each in zip(at_most, beyond, strict=True)]
        inner = [above[k] + at_most[k + 1] + gap for k, gap in enumerate(gaps)]
        return [at_most[0], *inner, above[-1]]

    def shares(self, linear: Sequence[Floats], area: Ints, named: Named) -> list[Floats]:
        """The steps between the chances of being above each cut."""
        cuts = self._cuts_by_area(named, np)
        above = [expit(linear[0] - (cut.take(area, -1) if cuts[1:] else cut)) for cut in cuts]
        return [1 - above[0], *(one - other for one, other in pairwise(above)), above[-1]]

    def describe(self) -> str:
        """The likelihood."""
        return (
            f"OrderedLogistic(mean, cuts) over {' < '.join(map(self.text, self.order))}, with the "
            f"cut {self.cuts[self._middle]} at zero"
            + "; each inner width varies by area, with sd sigma_width"
            * (len(self.labels) > 2)
        )

    @property
    def _below(self) -> Floats:
        return self.counts.cumsum()[:-1] / self.counts.sum()

    @property
    def _middle(self) -> int:
        return int(np.abs(self._below - 0.5).argmin())

    def _cuts_by_area(self, named: Named, xp: Backend) -> list[Value]:
        """Each is 1 × areas. The widths change about the cuts' mean, which stays where it is."""
        common = [named["cut_raw"][..., k, None, None] for k in range(len(self.labels) - 1)]
        if len(common) == 1:
            return common
        growths = (
            (upper - lower) * xp.expm1(named["width_effect"][..., k, None, :])
            for k, (lower, upper) in enumerate(pairwise(common))
        )
        moves = list(accumulate(growths, initial=0.0))
        mean = total(moves) / len(moves)
        return [cut + (move - mean) for cut, move in zip(common, moves, strict=True)]

    def _hint(self, sample: Sample, widths: Floats) -> Hint:
        """Each area's own widths, smoothed. A width is known about as well as its count."""
        counts = np.zeros((len(self.labels), len(sample.units.areas)))
        np.add.at(counts, (sample.outcome.astype(np.intp), sample.units.area), sample.power)
        counts += 2 * self.counts[:, None] / self.counts.sum()
        own = np.diff(logit(counts.cumsum(axis=0)[:-1] / counts.sum(axis=0)), axis=0)
        return Hint(np.log(own / widths[:, None]), 0.7 * counts[1:-1])


def _log_factor(named: Named) -> Normal:
    """The factor has a mean of one."""
    variance = named["sigma_width"][..., None, None] ** 2
    return Normal(-variance / 2, variance)
