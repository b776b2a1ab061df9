"""The posterior of a few variances as weighted points, when each evaluation of it is dear.

Newton's method by differences finds the mode. Points are then spread around it, along each of the
curvature's axes and each way as far as the density reaches (as in INLA; Martins and others 2013).
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import stats
from scipy.special import logsumexp
from scipy.stats import qmc

from saeme_pymc.arrays import Floats

LogDensity: TypeAlias = Callable[[Floats], float]

_MOST_STEPS, _NEAR = 25, 0.7  # the second in standard deviations
_WIDEST = 1.0  # standard deviation, on the scale of a logarithm or a logit
_FREEDOM = 10  # of the proposal's tails
_ROUNDS, _ENOUGH = 4, 0.5  # the share of the first round's points that the sample should be worth


class Points(NamedTuple):
    """Their weights sum to one."""

    positions: Floats
    weights: Floats

    @property
    def effective(self) -> float:
        """How many points of equal weight they are worth."""
        return float(1 / np.sum(self.weights**2))


class _Proposal(NamedTuple):
    """Independent Student t scores along some axes, with a scale for each side of each."""

    centre: Floats
    axes: Floats  # in its columns
    scales: Floats  # below and above × axes

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        uniform = qmc.Sobol(len(self.centre), seed=rng).random(count).clip(1e-9, 1 - 1e-9)
        below = self.scales[0] / self.scales.sum(axis=0)
        lower, upper = uniform / below / 2, 1 - (1 - uniform) / (1 - below) / 2
        scores = stats.t.ppf(np.where(uniform < below, lower, upper), _FREEDOM)
        return self.centre + (scores * np.where(scores < 0, *self.scales)) @ self.axes.T

    def log_density(self, positions: Floats) -> Floats:
        along = np.linalg.solve(self.axes, (positions - self.centre).T).T
        terms = stats.t.logpdf(along / np.where(along < 0, *self.scales), _FREEDOM)
        volume = np.linalg.slogdet(self.axes)[1] + np.log(self.scales.mean(axis=0)).sum()
        return terms.sum(axis=1) - volume


def weighted_points(
    log_density: LogDensity, start: Floats, count: int, rng: np.random.Generator
) -> Points:
    """``count`` is a power of two. If those points are worth too few, more are drawn, adapted."""
    proposals = [_around_mode(log_density, start)]
    positions, values = np.zeros((0, len(start))), np.zeros(0)
    for _ in range(_ROUNDS):
        new = proposals[-1].draw(count, rng)
        positions = np.vstack([positions, new])
        values = np.append(values, [log_density(point) for point in new])
        log_weights = values - logsumexp([one.log_density(positions) for one in proposals], axis=0)
        points = Points(positions, np.exp(log_weights - logsumexp(log_weights)))
        if points.effective >= _ENOUGH * count:
            break
        proposals.append(_adapted(points, proposals[-1]))
    return points


def _around_mode(log_density: LogDensity, start: Floats) -> _Proposal:
    centre, height, axes = start, log_density(start), 0.1 * np.eye(len(start))
    for _ in range(_MOST_STEPS):
        gradient, hessian = _differences(log_density, centre, height, axes)
        inverse = np.linalg.inv(axes)
        curvatures, turn = np.linalg.eigh(-inverse.T @ hessian @ inverse)
        wider = turn / np.sqrt(np.maximum(np.abs(curvatures), _WIDEST**-2))
        step, axes = wider.T @ inverse.T @ gradient, wider
        step /= max(np.abs(axes @ step).max() / (2 * _WIDEST), 1)
        for _ in range(6):
            if is_higher := (found := log_density(centre + axes @ step)) > height:
                centre, height = centre + axes @ step, found
                break
            step /= 2
        if np.linalg.norm(step) < _NEAR or not is_higher:
            break
    drops = [[height - log_density(centre + 2 * way * axis) for axis in axes.T] for way in (-1, 1)]
    return _Proposal(centre, axes, np.sqrt(2 / np.clip(drops, 0.3, 30)))


def _differences(
    log_density: LogDensity, centre: Floats, height: float, axes: Floats
) -> tuple[Floats, Floats]:
    """The gradient and the Hessian, in steps along the axes."""

    def rise(step: Floats) -> float:
        return max(log_density(centre + step) - height, -1e4)

    up, down = (np.array([rise(way * axis) for axis in axes.T]) for way in (1, -1))
    hessian = np.diag(up + down)
    for j, k in combinations(range(len(centre)), 2):
        hessian[j, k] = hessian[k, j] = rise(axes[:, j] + axes[:, k]) - up[j] - up[k]
    return (up - down) / 2, hessian


def _adapted(points: Points, last: _Proposal) -> _Proposal:
    """With the points' own moments, steadied by the last proposal's."""
    mean, trust = points.weights @ points.positions, points.effective
    gaps, reach = points.positions - mean, last.axes * last.scales.mean(axis=0)
    seen, size = (gaps.T * points.weights) @ gaps, len(mean)
    cov = (trust * seen + size * reach @ reach.T) / (trust + size)
    return _Proposal(mean, np.linalg.cholesky(cov), np.ones((2, size)))
