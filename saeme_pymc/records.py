"""Small immutable records that a saved result may hold."""

from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

_Class = TypeVar("_Class")

STORABLE: dict[str, type] = {}


@dataclass_transform(frozen_default=True, eq_default=False)
def record(cls: type[_Class]) -> type[_Class]:
    """A frozen dataclass that can be saved. Its name and fields are part of the saved format."""
    STORABLE[cls.__name__] = frozen = dataclass(frozen=True, eq=False)(cls)
    return frozen
