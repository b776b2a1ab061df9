"""What readings of any kinds say of a sum of true values, and how likely those readings are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Backend, Bools, Floats, Value
from saeme_pymc.components.errors.classical import Square, correct, draw_residuals
from saeme_pymc.components.errors.error_model import OwnLaw, Reading, once
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.arithmetic import is_plainly, times, total
from saeme_pymc.numerics.normals import Normal


class Given(NamedTuple):
    """The law of β'x given the readings, as a change to the naive β'x̂."""

    shift: Value
    variance: Value
    log_density: Value  # of each row's readings


class Truth(NamedTuple):
    """The law of the true values before they are read, indexed by term."""

    means: Sequence[Value]
    cov: Square


class Seen(NamedTuple):
    """The readings, indexed by term."""

    written: Sequence[Value]
    readings: Sequence[Reading]
    known_cov: Floats  # of their errors; it is zero in a gap
    gaps: Bools | None = None

    @property
    def law(self) -> OwnLaw | None:
        """That of the only term, if it has one."""
        return self.readings[0].law if self.readings else None

    def present(self, j: int, value: Value) -> Value:
        """The value, or zero in the j-th term's gaps."""
        return value if self.gaps is None else times(1.0 - self.gaps[j], value)

    def error_cov(self) -> list[list[Value]]:
        """With the variances that are learnt."""
        cov: list[list[Value]] = [[once(each) for each in row] for row in self.known_cov]
        for j, reading in enumerate(self.readings):
            cov[j][j] = total([self.present(j, reading.variance), cov[j][j]])
        return cov

    def true_cov(self, truth: Truth) -> list[list[Value]]:
        """With each row's own spread."""
        sds = [reading.spread for reading in self.readings]
        return [
            [times(times(one, other), truth.cov[j][i]) for i, other in enumerate(sds)]
            for j, one in enumerate(sds)
        ]


def given_readings(
    slopes: Sequence[Value], seen: Seen, truth: Truth, xp: Backend, shared: Floats | None = None
) -> Given:
    """Each reading is made unbiased, and so classical. ``shared`` is as in ``correct``."""
    if (law := seen.law) is not None:
        prior = Normal(truth.means[0], truth.cov[0][0])
        true, log_density = law.given(seen.written[0], prior, seen.present(0, 1.0), xp)
        shift = times(slopes[0], true.mean - seen.written[0])
        return Given(shift, times(slopes[0] ** 2, true.variance), log_density)
    values = [r.unbiased(written) for r, written in zip(seen.readings, seen.written, strict=True)]
    residuals = [-mean + value for mean, value in zip(truth.means, values, strict=True)]
    found = correct(
        slopes, seen.error_cov(), residuals, seen.true_cov(truth), shared=shared, gaps=seen.gaps
    )
    shifts, log_terms = [found.shift], []
    for j, (residual, variance) in enumerate(found.innovations):
        if values[j] is not seen.written[j]:
            shifts.append(times(slopes[j], values[j] - seen.written[j]))
        own = total([densities.normal(residual, variance, xp), seen.readings[j].log_gain])
        log_terms.append(seen.present(j, own))
    return Given(total(shifts), found.variance, total(log_terms))


def root_of(
    variance: Callable[[Sequence[float]], Value], terms: int, xp: Backend
) -> list[list[Value]]:
    """The columns of the true values' Cholesky factor, from the variance of any sum of them."""
    alone, columns = np.eye(terms), list[list[Value]]()
    own = [variance(row.tolist()) for row in alone]
    for j in range(terms):
        diagonal = xp.sqrt(xp.maximum(total([own[j], *(-(c[j] ** 2) for c in columns)]), 1e-14))
        below = []
        for i in range(j + 1, terms):
            shared = (variance((alone[i] + alone[j]).tolist()) - own[i] - own[j]) / 2
            below.append(total([shared, *(-c[i] * c[j] for c in columns)]) / diagonal)
        columns.append([*[0.0] * j, diagonal, *below])
    return columns


def excess_variance(slopes: Sequence[Value], seen: Seen, truth: Truth) -> Value:
    """What proportional errors add to that variance where a value is large, and take where small.

    It is each reading's weight squared, times its own error variance less the average one.
    """
    terms, parts = range(len(slopes)), []
    for j in (j for j in terms if not is_plainly(seen.readings[j].relative_variance, 0)):
        alone, reading = [float(i == j) for i in terms], seen.readings[j]
        own = given_readings(alone, seen, truth, np)
        square = (seen.written[j] + own.shift) ** 2 + own.variance
        pull = correct(slopes, seen.error_cov(), alone, seen.true_cov(truth), gaps=seen.gaps).shift
        parts.append(
            (slopes[j] + pull) ** 2 * (reading.relative_variance * square - reading.variance)
        )
    return total(parts)


def draw_readings(
    seen: Seen, truth: Truth, size: tuple[int, ...], rng: np.random.Generator
) -> list[Floats]:
    """New written values, from the density that ``given_readings`` has."""
    if (law := seen.law) is not None:
        return [law.draw(Normal(truth.means[0], truth.cov[0][0]), size, rng)]
    residuals = draw_residuals(seen.error_cov(), seen.true_cov(truth), size, rng)
    return [
        reading.bias + (mean + residual) / reading.gain
        for reading, mean, residual in zip(seen.readings, truth.means, residuals, strict=True)
    ]
