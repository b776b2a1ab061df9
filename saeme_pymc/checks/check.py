"""What every check returns."""

from dataclasses import dataclass
from html import escape

import pandas as pd

from saeme_pymc.errors import InputError

ALPHA = 0.01  # a report runs about eight tests on a model, so 5% each would often cry wolf
FEWEST = 8  # areas, below which no test here means anything


class Inapplicable(InputError):
    """The result lacks what the check needs."""


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What one check found.

    Attributes
    ----------
    name
        The check, in words.
    statistic
        Each check says what its statistic is.
    p_value
        It is missing where there is no test.
    fired
        Whether something needs attention. A test fires below p = 0.01.
    sentence
        The finding, in words.
    table
        The figures behind it.
    category
        Of shares by category, the one in which the check found most.
    """

    name: str
    statistic: float
    p_value: float
    fired: bool
    sentence: str
    table: pd.DataFrame
    category: str | None = None

    def __repr__(self) -> str:
        return f"{self.name} ({'fired' if self.fired else 'quiet'}). {self.sentence}"

    def _repr_html_(self) -> str:
        return f'<p class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</p>'


def p_text(p_value: float) -> str:
    """``p = 0.32``, ``p = 0.004`` or ``p < 0.001``."""
    if p_value < 0.001:
        return "p < 0.001"
    if p_value > 0.99:
        return "p > 0.99"
    return f"p = {p_value:.3f}" if p_value < 0.1 else f"p = {p_value:.2f}"
