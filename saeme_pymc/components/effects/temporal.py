"""How an area drifts from one period to the next."""

from functools import cache
from typing import TYPE_CHECKING, ClassVar, Literal, Protocol

import numpy as np

from saeme_pymc.arrays import Named, Value
from saeme_pymc.errors import InputError, check_choice
from saeme_pymc.inputs.periods import Periods
from saeme_pymc.numerics.kalman import Move
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

DynamicsName = Literal["ar1", "random_walk"]
DRIFT = "drift"


class Dynamics(Protocol):
    """A Markov process for each area, which a Kalman filter can integrate out."""

    parameters: ClassVar[tuple[str, ...]]
    is_stationary: ClassVar[bool]  # so that it does not matter which period is the first

    def variables(self, build: "Builder", spread: float, periods: Periods) -> None:
        """Add its parameters. ``spread`` is the outcome's, on the link scale."""

    def moves(self, named: Named, periods: Periods) -> list[Move]:
        """One for each period."""

    def describe(self) -> str:
        """Its distribution, for ``print(model)``."""


@record("ar1_dynamics")
class Autoregressive(Dynamics):
    """u_t = ρ u_{t−1} + Normal(0, σ²) at each step, from its stationary law (Rao and Yu 1994)."""

    parameters = ("sigma_innovation", "rho")
    is_stationary = True

    def variables(self, build: "Builder", spread: float, periods: Periods) -> None:
        """σ and ρ. A negative ρ has no power for part of a step."""
        _add_innovation(build, spread)
        build.correlation("rho", positive=not periods.are_regular)

    def moves(self, named: Named, periods: Periods) -> list[Move]:
        """Across a gap of g steps the correlation is ρ to the power g."""
        sigma, rho = (named[name][..., None] for name in self.parameters)
        return stationary_moves(DRIFT, rho, sigma**2 / (1 - rho**2), periods)

    def describe(self) -> str:
        """Its distribution."""
        return "AR(1) in each area, with correlation rho and sd sigma_innovation for one step"


@record("random_walk_dynamics")
class RandomWalk(Dynamics):
    """u_t = u_{t−1} + Normal(0, σ²) at each step, from zero one step before the first period."""

    parameters = ("sigma_innovation",)
    is_stationary = False

    def variables(self, build: "Builder", spread: float, periods: Periods) -> None:
        """σ."""
        _add_innovation(build, spread)

    def moves(self, named: Named, periods: Periods) -> list[Move]:
        """The variance grows with the gap."""
        variance = named["sigma_innovation"][..., None] ** 2
        return [Move(DRIFT, 1.0, variance * gap) for gap in [1.0, *np.diff(periods.times).tolist()]]

    def describe(self) -> str:
        """Its distribution."""
        return "a random walk in each area, with sd sigma_innovation for one step"


def _add_innovation(build: "Builder", spread: float) -> None:
    """Areas do change. A prior that peaks at zero makes the intervals of changes too narrow."""
    build.scale("sigma_innovation", width=2 * spread, start=spread / 4, shape=2.0)


def stationary_moves(state: str, rho: Value, variance: Value, periods: Periods) -> list[Move]:
    """An AR(1) process that has this variance in every period."""

    @cache
    def across(gap: float) -> Move:
        decay = rho if gap == 1 else rho ** (int(gap) if gap.is_integer() else gap)
        return Move(state, decay, variance * (1 - decay**2))

    return [Move(state, 0.0, variance), *map(across, np.diff(periods.times).tolist())]


_DYNAMICS: dict[str, Dynamics] = {"ar1": Autoregressive(), "random_walk": RandomWalk()}


def dynamics_named(name: str, time: str | None) -> Dynamics:
    """The component for ``dynamics=``."""
    check_choice("dynamics", name, _DYNAMICS)
    if time is None and name != "ar1":
        raise InputError("dynamics says how areas change between periods. Pass time= too.")
    return _DYNAMICS[name]
