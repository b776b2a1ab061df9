"""A step for each earlier format, which turns its plain data into the next format's."""

from collections.abc import Collection

from saeme_pymc.results.writer import FORMAT
from saeme_pymc.storage.saved import Fields
from saeme_pymc.storage.upgrades import format_1, format_2

_STEPS = {1: format_1.upgrade, 2: format_2.upgrade}


def upgraded(result: Fields, variables: Collection[str], version: int) -> Fields:
    """The fields of a result that was saved in that format, in today's.

    ``variables`` are the names in its posterior.
    """
    for older in range(version, FORMAT):
        result = _STEPS[older](result, variables)
    return result
