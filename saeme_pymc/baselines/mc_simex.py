"""Simulation and extrapolation for misclassified covariates, on the nested-error model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import fractional_matrix_power

from saeme_pymc.baselines.nested_error import NestedError, NestedErrorPredictor, fit_nested_error
from saeme_pymc.errors import (
    InputError,
    check_level,
    check_seed,
    held_warnings,
    listing,
)
from saeme_pymc.files.population import (
    Population,
    as_table,
    one_population,
    unused_population_notes,
)
from saeme_pymc.inputs.kinds import Transitions
from saeme_pymc.inputs.populations import (
    population_notes,
    read_population,
    require_labels,
)
from saeme_pymc.inputs.samples import Sample, read_sample, read_transitions
from saeme_pymc.inputs.sampling_design import Design, one_design, unused_notes
from saeme_pymc.inputs.transition import check_invertible
from saeme_pymc.limits import check_count
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import choose
from saeme_pymc.records import record
from saeme_pymc.results.basis import of_units
from saeme_pymc.results.context import Context
from saeme_pymc.results.response import Pull
from saeme_pymc.results.result import Result, new_result
from saeme_pymc.results.summary import baseline_parameters

_STEPS, _WHOLE_STEPS = (0.0, 0.5, 1.0, 1.5, 2.0), (0.0, 1.0, 2.0, 3.0)
_LEAST_SIGNAL = 0.5  # below this eigenvalue, a quadratic recovers under 80% of a contrast


def mc_simex(
    formula: str,
    sample: pd.DataFrame,
    *,
    area: str,
    transition: Transitions,
    population: pd.DataFrame | Population | None = None,
    count: str | int | None = None,
    population_labels: Literal["true", "observed"] | None = None,
    simulations: int = 50,
    seed: int | None = None,
    level: float = 0.95,
    design: Design | None = None,
) -> Result:
    """The nested-error model, corrected for misclassification by simulation and extrapolation.

    This is MC-SIMEX. The sample is misclassified again by the transition matrix P to the power λ,
    for several λ, and every estimate is extrapolated by a quadratic to λ = −1, where there would be
    no errors. Variances are Stefanski and Cook's, but never below those of the fit that ignores the
    errors. The curve is not really a quadratic, so its squared distance from a straight line's
    value is added for the bias.

    Parameters
    ----------
    formula
        Such as ``"y ~ x + mc(z)"``, where ``mc`` marks a category that may be wrong.
    sample
        One row for each sampled unit.
    area
        The column of area labels, in ``sample`` and ``population``.
    transition
        Maps each ``mc`` column to its matrix P, with the true category in the rows.
    population, count
        A register or a table of cells, and its column that says how many units a row stands for.
    population_labels
        Whether the population's ``mc`` columns are ``"true"`` or ``"observed"``.
    simulations
        How many times the sample is misclassified again for each λ.
    seed
        The same seed gives the same result.
    level
        The probability of the intervals.
    design
        A ``sae.Design``. The method allows for no part of one, and warns of that.

    Returns
    -------
    Result
        The areas' means, with the corrected coefficients in ``parameters``.

    References
    ----------
    Küchenhoff, Mwalili and Lesaffre (2006). A general method for dealing with misclassification in
    regression: the misclassification SIMEX. Biometrics 62, 85–96.

    Stefanski and Cook (1995). Simulation-extrapolation: the measurement error jackknife. Journal of
    the American Statistical Association 90, 1247–1256.

    Examples
    --------
    Wrong labels hide part of the gap between high and elementary schools, and the correction brings
    most of it back.

    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")
    >>> matrix = {"level": sae.masking.diagonal_matrix(["elementary", "middle", "high"], 0.9)}
    >>> sample = sae.masking.pram(schools[::4], matrix, seed=1)
    >>> true = sae.baselines.nested_error("score ~ meals + level", schools[::4], area="county")
    >>> naive = sae.baselines.nested_error("score ~ meals + level", sample, area="county")
    >>> corrected = sae.baselines.mc_simex(
    ...     "score ~ meals + mc(level)", sample, area="county", transition=matrix, seed=1
    ... )
    >>> for fit in (true, naive, corrected):
    ...     print(round(fit.parameters["estimate"].filter(like="high").item()))
    -118
    -80
    -103
    """
    check_level(level)
    check_seed(seed)
    check_count("simulations", simulations, least=2)
    listed = one_population(population, count, population_labels)
    data, _, notes = read_sample(formula, sample, area, listed.count, listed.labels)
    notes += unused_notes(one_design(design, Design()), "mc_simex", [])
    notes += unused_population_notes(listed, "mc_simex")
    known, columns = read_transitions(transition, data.design), data.design.formula.misclassified
    if not columns or set(known) != set(columns):
        raise InputError(
            f"mc_simex needs an mc term, and the matrix of each one ({listing(columns)}) in "
            "transition=. To estimate a matrix, use sae.unit_level."
        )
    for name, matrix in known.items():
        check_invertible(matrix, name, data.design.levels[name])
    if (frame := as_table(listed, sample)) is not None:
        require_labels(data)
    with held_warnings() as on_reading:
        target = None if frame is None else read_population(frame, data)
    steps, powers, more = _powers([known[name] for name in columns], columns)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    rng = np.random.default_rng(seed)
    fits = [[fit_nested_error(data.units, data.outcome)]]
    fits += [[_noisier_fit(data, power, rng) for _ in range(simulations)] for power in powers[1:]]
    # A population with true labels stays as it is; one with observed labels gets noisier too.
    true = listed.labels == "true" and target is not None
    blurs = [_mixing(data, power) for power in powers]
    simex = Simex(
        np.array(steps), fits, [_mixing(data, None)] * len(steps) if true else blurs, blurs
    )

    beta, beta_var = simex.extrapolate(
        [[(f.beta, f.beta_cov.diagonal()) for f in some] for some in fits]
    )
    scales, scales_var = simex.extrapolate(
        [[(f.variances, f.variances_cov.diagonal()) for f in some] for some in fits]
    )
    variances = {
        "sigma_area": (max(scales[0], 0), scales_var[0]),
        "sigma_unit": (max(scales[1], 0), scales_var[1]),
    }
    predictor = NestedErrorPredictor(data, simex)
    estimates, response = predictor.estimates(target, level)
    return new_result(
        method="MC-SIMEX",
        outcome=data.design.formula.outcome,
        estimates=estimates,
        parameters=baseline_parameters(data.design.names, beta, beta_var, variances, level),
        level=level,
        warnings=notes + on_reading + more + population_notes(target, data),
        provenance={"formula": formula, "seed": seed, "data_hash": data.digest()},
        _context=Context(
            *of_units(data, data.units.areas),
            predictor=None if target is None else predictor,
            response=response,
            sampling_variance="unit_means",
            allows_for_errors=True,
            own_composition=target is None,
            unit_sd=float(np.sqrt(variances["sigma_unit"][0])),
        ),
    )


@record("simex")
class Simex:
    """The fits at each amount of added misclassification."""

    steps: np.ndarray
    fits: list[list[NestedError]]
    mixings: list[tuple[np.ndarray, np.ndarray]]  # what each step does to covariate means
    blurs: list[tuple[np.ndarray, np.ndarray]] | None = None  # and to the sample's, on average

    def estimate(
        self, seen: np.ndarray, means: np.ndarray, sizes: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The areas' estimates and MSEs."""
        return self.extrapolate(
            [
                [fit.estimate(seen, means @ slope + shift, sizes) for fit in fits]
                for fits, (slope, shift) in zip(self.fits, self.mixings, strict=True)
            ]
        )

    def pulls(self, sample: Sample, means: np.ndarray, fraction: np.ndarray) -> list[Pull]:
        """Each step's, for its average fit and the covariates that it expects, extrapolated."""
        units, pulls = sample.units, []
        for weight, fits, (slope, shift), (blur, offset) in zip(
            self._weights(3), self.fits, self.mixings, self.blurs or self.mixings, strict=True
        ):
            expected = replace(sample, units=replace(units, matrix=units.matrix @ blur + offset))
            each = [fit.pulls(expected, means @ slope + shift, fraction)[0] for fit in fits]
            pull, residual = np.mean([(one.weight, one.residual) for one in each], axis=0)
            pulls.append(Pull(weight * pull, residual, units.size))
        return pulls

    def _weights(self, terms: int) -> np.ndarray:
        """Of the steps, in the value at λ = −1 of a polynomial with so many terms."""
        return np.vander([-1], terms)[0] @ np.linalg.pinv(np.vander(self.steps, terms))

    def extrapolate(
        self, values: Sequence[Sequence[tuple[np.ndarray, np.ndarray]]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and variances at λ = −1, from each step's pairs of them."""
        line, weights = self._weights(2), self._weights(3)
        pairs = [np.array(some) for some in values]
        scatter = np.array([p[:, 0].var(axis=0, ddof=min(len(p) - 1, 1)) for p in pairs])
        means, variances = np.array([p.mean(axis=0) for p in pairs]).swapaxes(0, 1)
        simulation = weights**2 / [len(p) for p in pairs] @ scatter
        sampling = np.maximum(weights @ (variances - scatter), variances[0])
        return weights @ means, sampling + simulation + ((weights - line) @ means) ** 2


def _powers(
    matrices: list[np.ndarray], columns: tuple[str, ...]
) -> tuple[tuple[float, ...], list[list[np.ndarray]], list[Notice]]:
    """The steps, each matrix to the power of each, and the warnings."""
    roots, notes = [fractional_matrix_power(matrix, 0.5) for matrix in matrices], []
    rootless = [
        name
        for name, root in zip(columns, roots, strict=True)
        if np.abs(root.imag).max() > 1e-9 or root.real.min() < -1e-9
    ]
    steps, bases = (
        (_WHOLE_STEPS, matrices) if rootless else (_STEPS, [r.real.clip(0) for r in roots])
    )
    if rootless:
        notes.append(
            Notice(
                "whole_powers_only",
                f"The matrix of {listing(rootless)} has no square root that is a transition "
                "matrix, as is usual for a banded one, so only whole powers were simulated. The "
                "extrapolation is coarser.",
            )
        )
    signal = min(np.abs(np.linalg.eigvals(matrix)).min() for matrix in matrices)
    if signal < _LEAST_SIGNAL:
        notes.append(
            Notice(
                "too_misclassified",
                f"Misclassification leaves only {signal:.0%} of a contrast, which is too little "
                "for MC-SIMEX to restore: its coefficients stay too small and its intervals miss. "
                "Use sae.unit_level.",
            )
        )
    return (
        steps,
        [[np.linalg.matrix_power(base, i) for base in bases] for i in range(len(steps))],
        notes,
    )


def _noisier_fit(data: Sample, powers: list[np.ndarray], rng: np.random.Generator) -> NestedError:
    units, design = data.units, data.design
    for _ in range(100):
        matrix, complete = units.matrix.copy(), True
        for name, old, power in zip(
            design.formula.misclassified, units.categories.T, powers, strict=True
        ):
            new = choose(power[old], 1, rng)[:, 0]
            matrix += design.coding(name)[new] - design.coding(name)[old]
            complete &= len(np.unique(new)) == len(power)
        if complete:
            return fit_nested_error(replace(units, matrix=matrix), data.outcome)
    raise InputError(
        "A category is so rare that misclassifying it again empties it. Merge it with another."
    )


def _mixing(data: Sample, powers: list[np.ndarray] | None) -> tuple[np.ndarray, np.ndarray]:
    """Covariate means after further misclassification are ``means @ slope + shift``."""
    size = len(data.design.names)
    slope, shift = np.eye(size), np.zeros(size)
    for name, power in zip(data.design.formula.misclassified, powers or (), strict=False):
        coding = data.design.coding(name)
        change = power @ coding - coding
        base = (1 - coding.sum(axis=1)) @ change  # the first level has no column of its own
        slope, shift = slope + coding.T @ (change - base), shift + base
    return slope, shift
