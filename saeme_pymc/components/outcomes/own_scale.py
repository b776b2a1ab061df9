"""The outcome on its own scale, where the model is of a transform of it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.components.outcomes.gaussian import Gaussian
from saeme_pymc.components.outcomes.likelihood import Outcome
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.components.scales.scale import Scale
from saeme_pymc.numerics.normals import Normal

_MEANS, _SDS = 2048, 300  # the table's sizes
_LEAST_SD, _MOST_SD = 0.02, 8.0  # in standard deviations of the sample's latent values


@dataclass(frozen=True)
class MomentTable:
    """E[y] and E[y²], where y is the way back from a normal, on a grid of its sd and its mean."""

    first: Floats
    second: Floats
    start: float
    step: float
    least_sd: float

    def at(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Linear in the mean. The nearest sd is within 1%, and errs either way over the draws."""
        place = np.clip((mean - self.start) / self.step, 0, _MEANS - 1.001)
        column = place.astype(np.intp)
        steps = np.log(sd / self.least_sd) * ((_SDS - 1) / np.log(_MOST_SD / _LEAST_SD))
        cell = np.clip(steps + 0.5, 0, _SDS - 1).astype(np.intp) * _MEANS + column
        first, second, along = self.first.take(cell), self.second.take(cell), place - column
        first += along * (self.first.take(cell + 1) - first)
        second += along * (self.second.take(cell + 1) - second)
        return first, second


def moment_table(scale: Scale, latent: Floats) -> MomentTable:
    """Normal smoothing is a product among cosines, whose mirrored ends stand for the bounds."""
    unit, (bottom, top) = float(latent.std()), scale.bounds
    least = max(float(scale.forward(np.array(bottom))), latent.min() - 8 * unit)
    start, end = least - 12 * unit, float(scale.forward(np.array(top))) + 12 * unit
    step, fine = (end - start) / (_MEANS - 1), 9  # finer steps catch the jumps between heaps
    grid = start + step * (np.arange(_MEANS * fine) - fine // 2) / fine
    values = scale.backward(grid).reshape(_MEANS, fine)
    sds = unit * np.geomspace(_LEAST_SD, _MOST_SD, _SDS)
    widths = np.maximum((sds / step) ** 2 - 1 / 12, 0)  # less what averaging a step has added
    damping = np.exp(-0.5 * np.outer(widths, (np.pi * np.arange(_MEANS) / _MEANS) ** 2))
    first, second = (fft.idct(fft.dct(x.mean(axis=1)) * damping) for x in (values, values**2))
    return MomentTable(first.clip(bottom, top), second, start, step, float(sds[0]))


@dataclass(frozen=True)
class OwnScale(Outcome):
    """A continuous family seen through the way back from its scale."""

    family: Gaussian
    scale: Scale
    table: MomentTable

    def shifted(self, mean: Floats, shift: Floats) -> Floats:
        """Along the latent scale."""
        return self.scale.backward(self.scale.forward(mean) + shift)

    def expected(self, mixture: Mixture, draws: Draws) -> Floats:
        """The outcome's mean in each class."""
        return self.moments(mixture, draws).mean

    def moments(self, mixture: Mixture, draws: Draws) -> Normal:
        """The outcome's mean and variance in each class."""
        mean, square = np.zeros(1), np.zeros(1)
        errors = (part.T[..., None, None] for part in self.family.errors(draws))
        for weight, centre, sd in zip(*errors, strict=True):
            width = np.sqrt((sd * mixture.spread) ** 2 + np.maximum(mixture.variance, 0))
            first, second = self.table.at(mixture.mean + centre * mixture.spread, width)
            mean, square = mean + weight * first, square + weight * second
        return Normal(mean, np.maximum(square - mean**2, 0))

    def own_moments(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Normal:
        """A sampled unit's mean in each class, given its covariates as they are written."""
        return Normal(self.expected(mixture, draws), 0.0)

    def draw_mean(self, moments: Normal, rng: np.random.Generator) -> Floats:
        """Those means have no variance of their own."""
        return moments.mean

    def draw_total(self, total: Normal, size: Floats, rng: np.random.Generator) -> Floats:
        """A gamma above the least possible total, since a sum of few incomes is skewed."""
        floor = size * self.scale.bounds[0]
        above = np.maximum(total.mean - floor, 1e-100)
        variance = np.maximum(total.variance, (1e-9 * above) ** 2)
        return np.where(size > 0, floor + rng.gamma(above**2 / variance, variance / above), 0)
