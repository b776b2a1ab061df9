"""A warning is text that also knows its kind. The kinds are in ``notices.toml``."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Literal, NamedTuple, Self

Severity = Literal["grave", "caution", "note"]


class Kind(NamedTuple):
    """``notices.toml`` explains the fields."""

    topic: str
    severity: Severity
    says: list[str]
    plain: str
    remedy: str
    public: bool = False
    technical: bool = False


@cache
def kinds() -> dict[str, Kind]:
    """By code."""
    topics = tomllib.loads(files(__package__).joinpath("notices.toml").read_text("utf-8"))
    return {
        code: Kind(topic, **fields) for topic in topics for code, fields in topics[topic].items()
    }


class Notice(str):
    """The text of a warning, with a ``code`` for programs to read."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        """A code that is not known here, as from a later version's file, counts as ``other``."""
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str.__str__(self))

    @property
    def kind(self) -> Kind:
        """What all warnings with this code share."""
        return kinds().get(self.code) or kinds()["other"]

    @property
    def severity(self) -> Severity:
        """Whether it is grave, a caution or a note."""
        return self.kind.severity

    @property
    def plain(self) -> str:
        """What it means for the figures, for a reader who is no statistician."""
        return self.kind.plain if self.kind is not kinds()["other"] else str.__str__(self)

    def reworded(self, text: str) -> Self:
        """Other text of the same kind."""
        return type(self)(self.code, text)


def as_notice(text: str) -> Notice:
    """Plain text, such as a user's own warning, gets the code ``other``."""
    return text if isinstance(text, Notice) else Notice("other", text)
