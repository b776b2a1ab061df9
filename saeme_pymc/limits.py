"""The most of each thing that is taken on. ``docs/limits.md`` lists them, with the others."""

from contextlib import suppress

from saeme_pymc.errors import InputError, check_whole

MOST_OF = {
    "draws": 1_000_000,
    "tune": 1_000_000,
    "chains": 256,
    "bootstraps": 100_000,
    "simulations": 100_000,
    "replicates": 1_000_000,
}
MOST_STEPS = 20_000_000  # of all chains together, for each of which the sampler reserves room
MOST_TERMS, MOST_PRODUCTS = 5_000, 200_000  # of a formula, and those tried in expanding a power
MOST_COLUMNS = 20_000  # of a formula's matrix
MOST_CATEGORIES = 10_000  # of a masking matrix
MOST_NESTING = 20  # of a spec's tables and lists


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number from ``least`` to the argument's limit."""
    check_whole(argument, value, least)
    if value > MOST_OF[argument]:  # type: ignore[operator]
        raise InputError(
            f"{argument} is {value:,}, and the limit is {MOST_OF[argument]:,}. Ask for fewer."
        )


def usable_memory() -> int:
    """The machine's bytes, or what this process may still take if it has been capped."""
    import psutil

    memory, process = psutil.virtual_memory().total, psutil.Process()
    with suppress(AttributeError):  # only some systems have such a cap
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            memory = min(memory, cap - process.memory_info().vms)
    return memory


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that must hold so many numbers at once."""
    if 8 * numbers > 0.7 * (memory := usable_memory()):
        raise InputError(
            f"{what} would take {8e-9 * numbers:,.1f} GB, and there are {memory / 1e9:.1f} GB of "
            f"memory. {remedy}"
        )
