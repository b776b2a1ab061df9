"""PyMC's other ways to give a distribution's parameters, turned into the usual ones."""

from collections.abc import Callable

Values = dict[str, float]


def _gamma(mu: float, sigma: float) -> Values:
    return {"alpha": mu**2 / sigma**2, "beta": mu / sigma**2}


def _inverse_gamma(mu: float, sigma: float) -> Values:
    return {"alpha": 2 + mu**2 / sigma**2, "beta": mu * (1 + mu**2 / sigma**2)}


def _beta(mu: float, nu: float) -> Values:
    return {"alpha": mu * nu, "beta": (1 - mu) * nu}


def _from_precision(precision: float) -> Values:
    return {"sigma": precision**-0.5}


_OTHERS: dict[str, dict[tuple[str, ...], Callable[..., Values]]] = {
    **{
        name: {("tau",): _from_precision}
        for name in ("Normal", "HalfNormal", "LogNormal", "TruncatedNormal")
    },
    **{name: {("lam",): _from_precision} for name in ("StudentT", "HalfStudentT")},
    "Exponential": {("scale",): lambda scale: {"lam": 1 / scale}},
    "Gamma": {("mu", "sigma"): _gamma},
    "InverseGamma": {("mu", "sigma"): _inverse_gamma},
    "Beta": {
        ("mu", "nu"): _beta,
        ("mu", "sigma"): lambda mu, sigma: _beta(mu, mu * (1 - mu) / sigma**2 - 1),
    },
}


def other_spellings(dist: str) -> list[str]:
    """In words."""
    return [" and ".join(keys) for keys in _OTHERS.get(dist, {})]


def respelt(dist: str, values: Values) -> Values:
    """Whatever is not one whole spelling with positive values is left as it is, to be refused."""
    for keys, convert in _OTHERS.get(dist, {}).items():
        if all(values.get(key, 0) > 0 for key in keys):
            usual = convert(*(values[key] for key in keys))
            rest = {key: value for key, value in values.items() if key not in keys}
            return values if set(usual) & set(rest) else rest | usual
    return values
