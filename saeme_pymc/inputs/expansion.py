"""How many terms a formula will expand to, found without expanding it."""

import math
import re
from collections import deque
from itertools import accumulate

from saeme_pymc.errors import InputError
from saeme_pymc.limits import MOST_NESTING, MOST_PRODUCTS, MOST_TERMS

_CALL = re.compile(r"(?<=[\w.□])\([^()]*\)|\{[^{}]*\}")
_GROUP = re.compile(r"\(([^()]*)\)")
_TOKEN = re.compile(r"\*\*|[-+*/:^]|□\d+|[\w.]+")


def check_expansion(text: str) -> None:
    """Formulaic multiplies everything out first, which for (a + b)**40 would never end."""
    rest, sizes = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", text.split("~")[-1]), list[float]()

    def measured(group: re.Match[str]) -> str:
        sizes.append(_size(group[1].split("|")[0], sizes))
        return f" □{len(sizes) - 1} "

    if max(accumulate((sign == "(") - (sign == ")") for sign in rest), default=0) > MOST_NESTING:
        raise InputError(f"The formula's brackets lie more than {MOST_NESTING} deep. Flatten it.")
    for _ in range(3 * MOST_NESTING):
        rest = _GROUP.sub(measured, rest) if (flat := _CALL.sub("x", rest)) == rest else flat
    if (count := _size(rest, sizes)) > MOST_TERMS:
        raise InputError(
            f"The formula expands to some {count:,.0f} terms, and the limit is {MOST_TERMS:,}. "
            "Write the interactions that you need with :, or those of pairs as (a + b + c)**2."
        )


def _size(text: str, sizes: list[float]) -> float:
    """Of an expression whose brackets have been measured. Equal terms are counted each time."""
    tokens, total, crossed, product = deque(_TOKEN.findall(text)), 0.0, 0.0, 1.0
    while tokens:
        token = tokens.popleft()
        if token[0] == "□" or token[0].isalnum() or token[0] in "_.":
            size = sizes[int(token[1:])] if token[0] == "□" else 1.0
            while len(tokens) > 1 and tokens[0] in ("**", "^") and tokens[1].isdigit():
                tokens.popleft()
                size = _power(size, int(tokens.popleft()[:9]))
            product *= size
            if not tokens or tokens[0] != ":":
                crossed, product = min((crossed + 1) * (product + 1) - 1, 1e30), 1.0
                if not tokens or tokens[0] != "*":
                    total, crossed = total + crossed, 0.0
    return total


def _power(size: float, order: int) -> float:
    if order * math.log(max(size, 2)) > math.log(MOST_PRODUCTS):
        raise InputError(
            f"The formula raises a sum to the power {order}, which tries more than the limit of "
            f"{MOST_PRODUCTS:,} products. Use a lower power, or write the interactions out with :."
        )
    return sum(math.comb(int(size), k) for k in range(1, order + 1))
