"""The functions that a spec may name, and its keys checked against their signatures."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import UnionType
from typing import Any, Union, get_args, get_origin

import pandas as pd

import saeme_pymc as sae
from saeme_pymc.errors import InputError, listing, suggestion

FACTORIES = ("area_level", "masked_area_level", "unit_level", "table")
BASELINES = (
    *("direct", "fay_herriot", "ybarra_lohr", "nested_error", "mc_simex"),
    *("generalised_raking", "calibrated_knn"),
)
HOOKS = ("predict", "rake", "benchmark", "aggregate", "whole_numbers", "exceedance", "ranks")

_KINDS: dict[Any, tuple[tuple[type, ...], str]] = {
    str: ((str,), "text in quotes"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    bool: ((bool,), "true or false"),
    Sequence: ((list,), "a list"),
    Collection: ((list, str, int, float), "a list"),
    Mapping: ((dict,), "a table of keys and values"),
    pd.DataFrame: ((pd.DataFrame,), "the path of a table"),
    pd.Series: ((pd.Series,), "the path of a table by area"),
}


def function_called(name: str) -> Callable[..., Any]:
    """One of the names above. It is imported now, so a spec of baselines never loads PyMC."""
    if name == "predict":
        return sae.Result.predict
    return getattr(sae.baselines if name in BASELINES else sae, name)


def parameters(function: Callable[..., Any], skip: int = 0) -> dict[str, inspect.Parameter]:
    """A function's arguments, less the first ``skip``, which the runner supplies."""
    return dict(list(inspect.signature(function).parameters.items())[skip:])


def check_keys(given: Collection[str], known: Collection[str]) -> None:
    """Refuse a key that would otherwise be ignored."""
    for key in given:
        if key not in known:
            raise InputError(
                f"There is no key {key!r}.{suggestion(key, known)} "
                f"The keys here are {listing(known, 40)}."
            )


def check_arguments(given: Mapping[str, Any], known: Mapping[str, inspect.Parameter]) -> None:
    """Refuse unknown keys, and the lack of one that has no default."""
    if all(p.kind is not p.VAR_KEYWORD for p in known.values()):
        check_keys(given, known)
    needed = [n for n, p in known.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    lacking = [name for name in needed if name not in given]
    if lacking:
        raise InputError(f"It lacks {listing(lacking)}. The keys needed are {listing(needed)}.")


def with_nones(given: Mapping[str, Any], known: Mapping[str, inspect.Parameter]) -> dict[str, Any]:
    """TOML has no ``None``, so ``false`` unsets an argument that is not a truth value."""
    arguments = dict(given)
    for key, parameter in known.items():
        annotation = parameter.annotation
        if given.get(key) is False and bool not in (annotation, *get_args(annotation)):
            arguments[key] = None
            if parameter.default is not parameter.empty:
                del arguments[key]
    return arguments


def check_types(given: Mapping[str, Any], known: Mapping[str, inspect.Parameter]) -> None:
    """Refuse a value that plainly differs from its argument's annotation."""
    for key in given.keys() & known.keys():
        check_type(key, given[key], known[key].annotation)


def check_type(key: str, value: Any, annotation: Any) -> None:
    """The same for one value. An annotation that is not understood allows anything."""
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    kinds = [_KINDS.get(get_origin(o) or o) for o in options if o is not type(None)]
    known = [kind for kind in kinds if kind is not None]
    if len(known) < len(kinds) or (value is None and type(None) in options):
        return
    types = tuple(each for some, _ in known for each in some)
    if not isinstance(value, types) or (isinstance(value, bool) and bool not in types):
        shown = "a file" if isinstance(value, pd.DataFrame | pd.Series) else repr(value)
        raise InputError(f"{key} must be {' or '.join(words for _, words in known)}, not {shown}.")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say which part of the spec an error belongs to."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
