"""The national total from both sources, and imputations that add up to it."""

from dataclasses import dataclass

import numpy as np

from saeme_pymc.baselines.knn.population import Population
from saeme_pymc.baselines.survey_design import SurveyDesign, cut_by_area

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Calibration:
    """An imputation is ``slope`` × the weighted mean over ranks + ``shift``."""

    weights: np.ndarray
    slope: float = 1.0
    shift: float = 0.0

    def apply(self, by_rank: np.ndarray, units: np.ndarray | float = 1.0) -> np.ndarray:
        """Calibrated values from rows × ranks, each row being a sum over ``units``."""
        return self.slope * (by_rank @ self.weights) + self.shift * units


def donor_expansion(population: Population) -> np.ndarray:
    """The units that each donor stands for in the data integrator, itself not counted."""
    weight = population.donor_weight
    return (len(weight) + len(population.unseen_area)) * weight / weight.sum() - 1


def unseen_total(population: Population) -> float:
    """What Kim and Tam's data integrator leaves for the units that nobody observed."""
    if len(population.unseen_area) == 0:
        return 0.0
    return float(donor_expansion(population) @ population.donor_outcome)


def integrator_variance(population: Population, design: SurveyDesign) -> float:
    """The linearised variance of the data integrator, with the finite-population correction."""
    survey, unseen = population.survey, len(population.unseen_area)
    shares = survey.weight * survey.donor / population.donor_weight.sum()
    scores = shares * (survey.outcome - shares @ survey.outcome)
    nation = cut_by_area(design, np.zeros(len(scores), dtype=int), 1)
    return float(unseen * (unseen + survey.donor.sum()) * nation.covariance(scores[:, None]).item())


def calibrate(
    totals: np.ndarray, target: float, units: int, outcome: np.ndarray, negative_weights: bool
) -> tuple[Calibration, list[str]]:
    """The rank weights nearest to 1/k under which ``totals``, by rank, come to ``target``.

    Where those are unusable, each imputation moves the same fraction of the way to the greatest
    or the least of the donors' ``outcome``, so that it stays within their range.
    """
    k, mean = len(totals), totals.mean()
    equal, deviation, gap = np.full(k, 1 / k), totals - mean, target - mean
    deviation -= deviation.mean()  # large weights would magnify the rounding of the first mean
    rounding = _ROUNDING * units * np.abs(outcome).max()
    if abs(gap) <= rounding:
        return Calibration(equal), []
    if np.abs(deviation).max() <= 1e6 * rounding:
        reason = "k is 1" if k == 1 else "every rank gives the same total"
    else:
        weights = equal + deviation * gap / (deviation @ deviation)
        if weights.min() >= 0:
            return Calibration(weights), []
        reason = f"they run from {weights.min():.3g} to {weights.max():.3g}"
        if negative_weights:
            return Calibration(weights), [
                f"Some rank weights are negative: {reason}. Imputations may leave the outcome's "
                "range and be unstable. Leave out negative_weights=True to prevent this."
            ]
    bound = outcome.max() if gap > 0 else outcome.min()
    room = units * bound - mean
    if abs(gap) > abs(room) + rounding:
        return Calibration(equal, 0.0, target / units), [
            f"The national total needs imputations that average {target / units:.4g}, outside the "
            "donors' range, so every unit was given that value. Check the survey weights."
        ]
    fraction = gap / room
    return Calibration(equal, 1 - fraction, fraction * bound), [
        f"The rank weights cannot be used, because {reason}. To meet the national total, "
        f"neighbours were weighted equally and each imputation was moved {fraction:.2%} of the way "
        f"to {bound:.4g}, the {'greatest' if gap > 0 else 'least'} outcome among the donors."
    ]
