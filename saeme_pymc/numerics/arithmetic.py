"""Sums and products that leave out plain zeros and ones, and so keep a model's graph small."""

from collections.abc import Iterable
from functools import reduce
from operator import add

from saeme_pymc.arrays import Value


def times(a: Value, b: Value) -> Value:
    """A product."""
    if is_plainly(a, 0) or is_plainly(b, 0):
        return 0.0
    return b if is_plainly(a, 1) else a if is_plainly(b, 1) else a * b


def total(terms: Iterable[Value]) -> Value:
    """A sum."""
    return reduce(add, [term for term in terms if not is_plainly(term, 0)] or [0.0])


def is_plainly(value: Value, number: float) -> bool:
    """Whether it is that number, and no array or tensor."""
    return isinstance(value, float) and value == number
