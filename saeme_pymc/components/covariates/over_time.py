"""The true values of noisy covariates, when an area is seen in several periods.

An area's true covariate mostly lasts, while its errors come and go. A model that drew it afresh
each period would take the noise for change, and shrink its coefficient towards zero.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Protocol

from saeme_pymc.arrays import Named, Value
from saeme_pymc.components.covariates.covariates import AreaCovariates
from saeme_pymc.components.covariates.noisy_areas import Structural, true_covariates
from saeme_pymc.components.effects.temporal import stationary_moves
from saeme_pymc.components.errors.classical import Square
from saeme_pymc.errors import listing
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.periods import Periods
from saeme_pymc.numerics.arithmetic import total
from saeme_pymc.numerics.kalman import Loadings, Move, mixed
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


class CovariateSeries(Protocol):
    """Each true covariate is a centre, plus a combination of a Kalman filter's states."""

    inputs: ClassVar[tuple[str, ...]] = ()  # its variables; if it has any, x̂ is data

    def variables(self, build: "Builder", areas: Areas, periods: Periods) -> None:
        """Add those beyond the ones of a single period."""
        return

    def residuals(self, areas: Areas, named: Named) -> list[Value]:
        """By row, each observed covariate less its centre."""

    def moves(self, areas: Areas, named: Named, periods: Periods) -> list[list[Move]]:
        """For each of its states, a move for each period or for the first alone."""
        return []

    def departures(self, named: Named, errors: Sequence[Loadings]) -> list[Loadings]:
        """Each true covariate less its centre, given the errors of the observed ones."""

    def describe(self, areas: Areas) -> list[str]:
        """Its lines of ``print(model)``."""
        return []


@record("flat_series")
class FlatSeries(CovariateSeries):
    """Under a flat prior in each period, x is x̂ less its error."""

    def residuals(self, areas: Areas, named: Named) -> list[Value]:
        """The centre is x̂ itself."""
        return [0.0] * len(areas.noisy)

    def departures(self, named: Named, errors: Sequence[Loadings]) -> list[Loadings]:
        """The errors, with their signs changed."""
        return [mixed([(-1.0, error)]) for error in errors]


@record("lasting_series")
class LastingSeries(CovariateSeries):
    """x = its regression + L(a + w), with LL' = Σ.

    Each element of a lasts, and has a share s of the variance. That of w is an AR(1) with the rest.
    """

    inputs = ("covariate_beta", "covariate_cov", "covariate_share", "covariate_rho")

    def variables(self, build: "Builder", areas: Areas, periods: Periods) -> None:
        """The shares and the correlations."""
        uniform, shares, rhos = {"dist": "Beta", "alpha": 1.0, "beta": 1.0}, [], []
        for j, name in enumerate(areas.noisy_names):
            prior = build.priors.choose(label := f"{name}~share", "share", uniform)
            shares.append(build.random(f"covariate_{j}_share", prior, label=label))
            rhos.append(build.correlation(f"covariate_{j}_rho", positive=True, label=f"{name}~rho"))
        build.derived("covariate_share", build.xp.stack(shares), "noisy")
        build.derived("covariate_rho", build.xp.stack(rhos), "noisy")

    def residuals(self, areas: Areas, named: Named) -> list[Value]:
        """The centre is the regression on the exact covariates."""
        means, _ = true_covariates(areas, named)
        return [-mean + areas.matrix[:, j] for mean, j in zip(means, areas.noisy, strict=True)]

    def moves(self, areas: Areas, named: Named, periods: Periods) -> list[list[Move]]:
        """Those of a and of w."""
        found = []
        for j in range(len(areas.noisy)):
            share, rho = (named[name][..., j, None] for name in self.inputs[2:])
            found.append([Move(f"lasting {j}", 0.0, share)])
            found.append(stationary_moves(f"passing {j}", rho, 1 - share, periods))
        return found

    def departures(self, named: Named, errors: Sequence[Loadings]) -> list[Loadings]:
        """The rows of L."""
        terms = range(len(errors))
        root = _cholesky([[named["covariate_cov"][..., j, i, None] for i in terms] for j in terms])
        return [
            {f"{part} {i}": each for i, each in enumerate(row) for part in ("lasting", "passing")}
            for row in root
        ]

    def describe(self, areas: Areas) -> list[str]:
        """How the true values go together over time."""
        names = listing(areas.noisy_names)
        return [f"around it, a share of the variance of {names} lasts, and the rest is AR(1)"]


def series_of(covariates: AreaCovariates) -> CovariateSeries:
    """The form over time of a model of the covariates."""
    return LastingSeries() if isinstance(covariates, Structural) else FlatSeries()


def _cholesky(cov: Square) -> list[list[Value]]:
    rows: list[list[Value]] = []
    for j in range(len(cov)):
        rows.append([])
        for i in range(j + 1):
            left = cov[j][i] - total(rows[j][k] * rows[i][k] for k in range(i))
            rows[j].append(left**0.5 if i == j else left / rows[i][i])
    return rows
