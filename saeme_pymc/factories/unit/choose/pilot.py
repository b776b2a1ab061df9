"""A quick fit by penalised quasi-likelihood, which ignores the errors in the covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.effects.term import ByLevel
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.named import likelihood_of
from saeme_pymc.factories.unit.cells import cross_products, distinct_as_written
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics.elimination import Penalised, are_nested, solve_penalised

_STEPS, _SETTLED = 20, 0.02
_WIDTH = 5.0  # of the ridge on the coefficients, near that of their default priors


class Pilot(NamedTuple):
    """A weighted linear model that is near the real one, at its mode.

    Its columns are those of each effect, then the covariates in an orthonormal basis, and
    last the working outcome.
    """

    rows: Sample
    working: Floats
    weights: Floats
    triangle: Floats  # takes the coefficients to that basis
    start: Floats  # their prior mean there, which the last column has had taken off
    columns: sparse.csr_array  # all of them, times the roots of the weights
    prior: Floats  # each column's prior precision
    places: dict[str, slice]  # of each effect's columns, and of "beta"'s
    mode: Floats
    dispersion: float
    is_nested: bool

    @property
    def products(self) -> sparse.csc_array:
        """Those of the weighted columns."""
        return (self.columns.T @ self.columns).tocsc()

    @property
    def coefficients(self) -> Floats:
        """Those of the covariates themselves."""
        return solve_triangular(self.triangle, self.start + self.mode[self.places["beta"]])


def pilot_fit(sample: Sample, family: Family, effects: Sequence[Effect]) -> Pilot:
    """Schall's (1991) iteration, with a diagonal approximation for the variances."""
    likelihood, link = likelihood_of(family), family.link
    rough = likelihood.rough_fit(sample.outcome, sample.units.size, sample.units.matrix)
    if likelihood.is_linear:
        rows, (scattered, left), _ = cross_products(sample, effects)
    else:
        rows, left = distinct_as_written(sample), np.zeros(0)
        scattered = {"beta": rough.matrix[:0]}
    within = scattered["beta"]
    y, size, total = rows.outcome, rows.units.size, rows.power.sum()
    scatter = np.vstack([rows.units.matrix * np.sqrt(rows.power)[:, None], within])
    triangle = np.linalg.qr(scatter, mode="r") / np.sqrt(total)
    basis = solve_triangular(triangle, np.vstack([rows.units.matrix, within]).T, 1).T
    start = rough.target.mean() * (rows.power @ basis[: len(y)]) / total
    columns, places = _columns(effects, rows, basis, scattered)

    each = {effect.variable: effect.columns(rows.units) for effect in effects}
    groups = {name: own.group.codes for name, own in each.items() if isinstance(own, ByLevel)}
    is_nested = are_nested(list(groups.values()))
    by_level = np.r_[*(places[name] for name in sorted(groups, key=lambda x: -groups[x].max()))]

    overall = (rows.power @ y) / (rows.power @ size)
    linear = link.forward((y + overall / 2) / (size + 0.5))
    dispersion = float(np.mean(rough.noise_var)) if likelihood.is_linear else 1.0
    spreads = {effect.variable: rough.spread * effect.unit for effect in effects}
    prior = np.full(columns.shape[1], (_WIDTH * rough.spread) ** -2)
    for name, spread in spreads.items():
        prior[places[name]] = (2 / spread) ** 2
    regression = Penalised(columns, by_level, is_nested)
    for _ in range(_STEPS):
        mean = link.inverse(linear)
        slope = np.maximum(link.slope(mean) * size, 1e-9)
        working, weights = linear + (y - mean * size) / slope, rows.power * slope / dispersion
        all_weights = np.append(weights, np.full(len(within), 1 / dispersion))
        target = np.append(working, left) - basis @ start
        mode, information = regression.solved(target, all_weights, prior)
        fitted, fitted_with = columns @ mode, (prior, dispersion)

        prior, used = _new_prior(mode, information, prior, places, spreads)
        change = np.abs(np.log(prior / fitted_with[0])).max()
        if family.parameters:
            ratio = all_weights @ (target - fitted) ** 2 / max(total - used, total / 10)
            ratio = max(ratio, 1e-3 if likelihood.is_linear else 1 / dispersion)
            dispersion, change = dispersion * ratio, max(change, abs(np.log(ratio)))
        moved = (fitted + basis @ start)[: len(y)]
        if not likelihood.is_linear:
            change = max(change, np.sqrt(np.average((moved - linear) ** 2, weights=weights)))
            moved = np.minimum(moved, np.maximum(linear, 0) + 3)  # an exponential overshoots
        linear = moved
        if change < _SETTLED:
            break
    both = sparse.hstack([columns, sparse.csr_array(target[:, None])], format="csr")
    both, (prior, dispersion) = sparse.diags_array(all_weights**0.5) @ both, fitted_with
    return Pilot(
        rows, working, weights, triangle, start, both, prior, places, mode, dispersion, is_nested
    )


def integrated(
    products: sparse.csc_array, prior: Floats, gone: Bools, is_nested: bool
) -> tuple[Floats, Floats]:
    """The products of the other columns once those are integrated out, and those on the others."""
    out, kept = np.flatnonzero(gone), np.flatnonzero(~np.append(gone, False))
    own = products[kept][:, kept].toarray()
    if not len(out):
        return own, np.zeros((0, len(kept)))
    across = products[out][:, kept].toarray()
    precision = (products[out][:, out] + sparse.diags_array(prior[out])).tocsc()
    solved = solve_penalised(precision, across, is_nested)
    return own - across.T @ solved, solved


def _columns(
    effects: Sequence[Effect], rows: Sample, basis: Floats, within: dict[str, Floats]
) -> tuple[sparse.csr_array, dict[str, slice]]:
    parts, places, first = [], {}, 0
    for effect in effects:
        part = effect.columns(rows.units).as_sparse()
        if effect.variable in within:
            part = sparse.vstack([part, sparse.csr_array(within[effect.variable])], format="csr")
        part.resize((len(basis), part.shape[1]))  # any other is constant within a cell
        parts.append(part)
        places[effect.variable] = slice(first, first := first + part.shape[1])
    places["beta"] = slice(first, first + basis.shape[1])
    return sparse.hstack([*parts, sparse.csr_array(basis)], format="csr"), places


def _new_prior(
    mode: Floats,
    information: Floats,
    prior: Floats,
    places: dict[str, slice],
    spreads: dict[str, float],
) -> tuple[Floats, float]:
    """The effects' precisions from their modes, and the degrees of freedom that are used."""
    used, prior = information / (information + prior), prior.copy()
    for name, spread in spreads.items():
        place = places[name]
        squares = float(mode[place] @ mode[place])
        prior[place] = 1 / max(squares / max(used[place].sum(), 1e-9), (spread / 20) ** 2)
    return prior, float(used.sum())
