"""A model with several predictors has a copy of the regression's variables for each.

They are named as in PyMC's nested models: ``unemployed::sigma_area``.
"""

from collections.abc import Iterable, Mapping
from typing import TypeVar

_Held = TypeVar("_Held")

SEPARATOR = "::"


def scoped(scope: str, name: str) -> str:
    """A variable's full name. The empty scope is the model's own."""
    return f"{scope}{SEPARATOR}{name}" if scope else name


def unscoped(name: str) -> str:
    """Its name within its scope."""
    return name.partition(SEPARATOR)[2] or name


def in_scope(named: Mapping[str, _Held], scope: str) -> Mapping[str, _Held]:
    """All the variables, with those of one scope under their short names too."""
    if not scope:
        return named
    prefix = scoped(scope, "")
    own = {name.removeprefix(prefix): x for name, x in named.items() if name.startswith(prefix)}
    return {**named, **own}


def scopes_for(labels: Iterable[str]) -> list[str]:
    """The labels, as nearly as PyMC and netCDF allow."""
    scopes: list[str] = []
    for label in labels:
        scope = label.replace("/", "_").replace(":", "_").strip() or "_"
        while scope in scopes:
            scope += "_"
        scopes.append(scope)
    return scopes
