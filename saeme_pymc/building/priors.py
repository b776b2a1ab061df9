"""Priors as plain data: checked, looked up by name, and written out for the reader."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.building.scopes import in_scope, scoped, unscoped
from saeme_pymc.building.spellings import other_spellings, respelt
from saeme_pymc.errors import InputError, listing, suggestion

Prior: TypeAlias = Mapping[str, Any]  # "dist", and that distribution's arguments
GivenPriors: TypeAlias = Mapping[str, Prior | str] | Literal["paper", "horseshoe"] | None
Kind: TypeAlias = Literal["coefficient", "scale", "share", "correlation"]

# PyMC's names for each distribution and its arguments.
_REAL = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "Flat": (),
}
_BOUNDED = {
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "HalfFlat": (),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
}
_RANGES = {"scale": (0.0, np.inf), "share": (0.0, 1.0), "correlation": (-1.0, 1.0)}
_ALLOWED: dict[Kind, dict[str, tuple[str, ...]]] = {
    "coefficient": _REAL | _BOUNDED,
    "scale": _BOUNDED,
    "share": {name: _BOUNDED[name] for name in ("Beta", "Uniform", "TruncatedNormal")},
    "correlation": {name: _BOUNDED[name] for name in ("Beta", "Uniform", "TruncatedNormal")},
}
_CANDIDATES = "coefficients"  # the name for all that have no prior of their own
_DEFAULTS = "defaults"  # which may be "paper", beside priors that override those


class Priors:
    """The user's priors over the defaults, and where each chain should start."""

    def __init__(self, given: GivenPriors, paper: Mapping[Kind, Prior]) -> None:
        if isinstance(given, str) and given == "paper":
            given = {_DEFAULTS: given}
        if isinstance(given, str) and given == "horseshoe":
            given = {_CANDIDATES: {"dist": "Horseshoe"}}
        if not (given is None or isinstance(given, Mapping)):
            raise InputError(
                f"priors must be 'paper', 'horseshoe' or a mapping such as "
                f"{{'sigma_area': {{'dist': 'HalfNormal', 'sigma': 5}}}}, not {given!r}."
            )
        own: dict[str, Any] = dict(given or {})
        self.is_paper = own.get(_DEFAULTS) == "paper" and own.pop(_DEFAULTS) == "paper"
        self.given: Mapping[str, Prior] = own
        self.shared: set[str] = set()  # the names whose prior has served several coefficients
        self._paper = paper if self.is_paper else {}
        self.used: dict[str, Prior] = {}  # by the name that overrides each
        self.variables: dict[str, str] = {}  # by that name, the variable if it is called otherwise
        self.fixed: dict[str, Prior] = {}  # those that the user cannot change
        self.centres: dict[str, dict[str, float]] = {}  # the covariates at which an intercept is
        self.start: dict[str, Floats | float] = {}

    def choose(self, name: str, kind: Kind, default: Prior, *, in_paper: bool = True) -> Prior:
        """The prior of one parameter: the user's, else the paper's if asked for, else ours."""
        prior = default
        source = self._source(name) if kind == "coefficient" and in_paper else name
        if source in self.given:
            prior = _checked(source, kind, self.given[source])
            self.shared.add(source)
        elif in_paper:
            prior = self._paper.get(kind, default)
        self.used[name] = prior
        return prior

    def candidates(self, labels: Sequence[str]) -> list[str]:
        """The coefficients that share a shrinkage prior, if one was asked for."""
        if not self._shrinks or _CANDIDATES in labels:
            return []
        return [x for x in labels if x != "Intercept" and self._source(x) not in self.given]

    @property
    def _shrinks(self) -> bool:
        prior = self.given.get(_CANDIDATES, {"dist": None})
        return not isinstance(prior, Mapping) or prior.get("dist") == "Horseshoe"

    def _source(self, label: str) -> str:
        """The name under which a coefficient's prior is given: its own, its term's, or all's."""
        is_common = not self._shrinks and label.split("~")[-1] != "Intercept"
        names = [label, re.sub(r"\[[^]]*]", "", label), *[_CANDIDATES] * is_common]
        return next((name for name in names if name in self.given), label)

    def expected(self, count: int) -> float:
        """How many of so many candidates are expected to matter."""
        prior = self.given[_CANDIDATES]
        keys = set(prior) - {"expected"} if isinstance(prior, Mapping) else None
        if keys != {"dist"} or prior["dist"] != "Horseshoe":
            raise InputError(
                f"The prior for {_CANDIDATES} must be such as {{'dist': 'Horseshoe', 'expected': "
                f"3}}, or any prior of one coefficient, not {prior!r}."
            )
        expected = prior.get("expected", min(count / 3, 5.0))
        if not isinstance(expected, Real) or not 0 < float(expected) < count:
            raise InputError(
                f"expected is how many of the {count} shrunk coefficients are thought to matter, "
                f"so it must lie between 0 and {count}, unlike {expected!r}."
            )
        self.used[_CANDIDATES] = {"dist": "Horseshoe", "expected": float(expected)}
        return float(expected)

    def set_aside(self, name: str) -> bool:
        """Forget the user's prior for a parameter that the data made needless, if there is one."""
        was_given = name in self.given
        self.given = {other: prior for other, prior in self.given.items() if other != name}
        return was_given

    def within(self, scope: str) -> "Priors":
        """Those of one predictor among several. A name with no scope serves them all."""
        own = Priors(in_scope(self.given, scope), {})
        own.is_paper, own._paper = self.is_paper, self._paper
        return own

    def take_in(self, own: "Priors", scope: str) -> None:
        """Record what was chosen within a scope."""
        full = partial(scoped, scope)
        self.used |= {full(name): prior for name, prior in own.used.items()}
        self.fixed |= {full(name): prior for name, prior in own.fixed.items()}
        self.shared |= own.shared | set(map(full, own.shared))
        self.start |= {full(name): value for name, value in own.start.items()}
        self.variables |= {full(name): full(other) for name, other in own.variables.items()}
        for name, centre in own.centres.items():
            self.centres[full(name)] = {full(label): mean for label, mean in centre.items()}

    def listed(self) -> tuple[list[str], list[str]]:
        """The lines of ``print(model)`` for the priors that can be changed, and for the others."""
        used = {name: describe(prior) for name, prior in self.used.items()}
        for name, variable in self.variables.items():
            used[name] += f", sampled as {variable}"
        fixed = {name: describe(prior) for name, prior in self.fixed.items()}
        return _aligned(used), _aligned(fixed)

    def check_all_used(self) -> None:
        """Refuse a prior for a parameter that the model does not have."""
        known = {*self.used, *map(unscoped, self.used), *self.shared}
        for name in self.given:
            if name == _CANDIDATES and name not in known:
                raise InputError(
                    "This model has no coefficients for the horseshoe to shrink, or to share a "
                    "prior."
                )
            if name not in known:
                raise InputError(
                    f"priors names {name!r}, which is not in this "
                    f"model.{suggestion(name, self.used)} The names are {listing(self.used, 40)}."
                )


def arguments(prior: Prior) -> dict[str, float]:
    """What goes to PyMC's distribution."""
    return {key: value for key, value in prior.items() if key not in ("dist", "on", "at")}


def describe(prior: Prior) -> str:
    """``Normal(mu=0, sigma=5)``."""

    def shown(value: float | list[list[float]]) -> str:
        return f"{value:.4g}" if isinstance(value, Real) else str(np.round(value, 3).tolist())

    values = ", ".join(f"{key}={shown(value)}" for key, value in arguments(prior).items())
    places = "".join(f" {key} the {prior[key]}" for key in ("on", "at") if key in prior)
    return f"{prior['dist']}({values}){places}"


def _aligned(described: Mapping[str, str]) -> list[str]:
    width = max(map(len, described), default=0)
    return [f"{name:<{width}} ~ {text}" for name, text in described.items()]


def _checked(name: str, kind: Kind, prior: Prior) -> Prior:
    allowed = _ALLOWED[kind]
    dist = prior.get("dist") if isinstance(prior, Mapping) else None
    if not isinstance(dist, str) or dist not in allowed:
        raise InputError(
            f"The prior for {name} must be a mapping whose 'dist' is one of "
            f"{listing(allowed, 20)}, not {prior!r}.{suggestion(dist, allowed)}"
        )
    values = {key: value for key, value in prior.items() if key not in ("dist", "on")}
    low, high = _RANGES.get(kind, (-np.inf, np.inf))
    if dist == "TruncatedNormal":  # PyMC's own way to leave out a limit
        values = {key: x for key, x in values.items() if x not in (None, np.inf, -np.inf)}
    for key, value in values.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{key} in the prior for {name} must be a number, not {value!r}.")
    values = respelt(dist, {key: float(value) for key, value in values.items()})
    defaults = {"mu": 0.0} | ({"lower": low, "upper": high} if dist == "TruncatedNormal" else {})
    values = {key: x for key, x in defaults.items() if key in allowed[dist]} | values
    if set(values) != set(allowed[dist]):
        others = "".join(f" It may have a positive {x} instead." for x in other_spellings(dist))
        raise InputError(
            f"The {dist} prior for {name} takes {listing(allowed[dist]) or 'no arguments'}, "
            f"not {listing(values) or 'none'}.{others}"
        )
    for key, value in values.items():
        is_location = key in ("mu", "lower", "upper") or (dist, key) == ("Cauchy", "alpha")
        if value <= 0 and not is_location:
            raise InputError(f"{key} in the prior for {name} must be positive, not {value:g}.")
    if "lower" in values and not low <= values["lower"] < values["upper"] <= high:
        raise InputError(
            f"The prior for {name} needs lower below upper, within {low:g} to {high:g}."
        )
    if "on" in prior and (kind, prior["on"]) != ("scale", "variance"):
        raise InputError(f"'on' in the prior for {name} can only be 'variance', and for a sigma.")
    usual = {key: values[key] for key in allowed[dist] if np.isfinite(values[key])}
    return {key: prior[key] for key in ("dist", "on") if key in prior} | usual
