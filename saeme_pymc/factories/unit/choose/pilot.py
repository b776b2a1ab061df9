"""A quick fit by penalised quasi-likelihood, which ignores the errors in the covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.named import likelihood_of
from saeme_pymc.factories.unit.cells import cross_products, distinct_as_written
from saeme_pymc.inputs.samples import Sample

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
    products: sparse.csc_array  # of the weighted columns
    prior: Floats  # each column's prior precision
    places: dict[str, slice]  # of each effect's columns, and of "beta"'s
    mode: Floats
    dispersion: float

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

    overall = (rows.power @ y) / (rows.power @ size)
    linear = link.forward((y + overall / 2) / (size + 0.5))
    dispersion = float(np.mean(rough.noise_var)) if likelihood.is_linear else 1.0
    spreads = {effect.variable: rough.spread * effect.unit for effect in effects}
    prior = np.full(columns.shape[1], (_WIDTH * rough.spread) ** -2)
    for name, spread in spreads.items():
        prior[places[name]] = (2 / spread) ** 2
    for _ in range(_STEPS):
        mean = link.inverse(linear)
        slope = np.maximum(link.slope(mean) * size, 1e-9)
        working, weights = linear + (y - mean * size) / slope, rows.power * slope / dispersion
        all_weights = np.append(weights, np.full(len(within), 1 / dispersion))
        target = np.append(working, left) - basis @ start
        both = sparse.hstack([columns, sparse.csr_array(target[:, None])], format="csr")
        products = (both.T @ (both * all_weights[:, None])).tocsc()
        mode = integrated(products, prior, np.ones(len(prior), dtype=bool))[1][:, -1]
        fitted = columns @ mode
        pilot = Pilot(
            rows, working, weights, triangle, start, products, prior, places, mode, dispersion
        )

        prior, used = _new_prior(pilot, spreads)
        change = np.abs(np.log(prior / pilot.prior)).max()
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
    return pilot


def integrated(products: sparse.csc_array, prior: Floats, gone: Bools) -> tuple[Floats, Floats]:
    """The products of the other columns once those are integrated out, and those on the others."""
    out, kept = np.flatnonzero(gone), np.flatnonzero(~np.append(gone, False))
    own = products[kept][:, kept].toarray()
    if not len(out):
        return own, np.zeros((0, len(kept)))
    across = products[out][:, kept].toarray()
    precision = (products[out][:, out] + sparse.diags_array(prior[out])).tocsc()
    solved = splu(precision, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(across)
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


def _new_prior(pilot: Pilot, spreads: dict[str, float]) -> tuple[Floats, float]:
    """The effects' precisions from their modes, and the degrees of freedom that are used."""
    information, prior = pilot.products.diagonal()[:-1], pilot.prior.copy()
    used = information / (information + prior)
    for name, spread in spreads.items():
        place = pilot.places[name]
        squares = float(pilot.mode[place] @ pilot.mode[place])
        prior[place] = 1 / max(squares / max(used[place].sum(), 1e-9), (spread / 20) ** 2)
    return prior, float(used.sum())
