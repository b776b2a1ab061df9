"""Write api.md from the docstrings: ``python docs/build_api.py``."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import saeme_pymc as sae

PAGE = Path(__file__).with_name("api.md")


def _signature(function: Any) -> str:
    """Without the annotations, whose text depends on the libraries' versions."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def _markdown(docstring: str) -> str:
    """NumPy's sections as bulleted lists."""
    text, *sections = re.split(r"\n(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Parameters", "Attributes"):
            entries = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body, re.MULTILINE)
            body = "".join(
                f"- **{names}**: {' '.join(about.split())}\n" for names, about in entries
            )
        text += f"\n{title}:\n\n{body}"
    return text.strip()


def _entries(name: str, thing: Any) -> Iterator[str]:
    heading = "##" if inspect.ismodule(thing) else "###"
    call = f"`{name}{_signature(thing)}`\n\n" if inspect.isfunction(thing) else ""
    yield f"{heading} {name}\n\n{call}{_markdown(inspect.cleandoc(thing.__doc__))}"
    if inspect.ismodule(thing):
        for member in sorted(
            thing.__all__, key=lambda n: (inspect.ismodule(getattr(thing, n)), n.lower())
        ):
            yield from _entries(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        for member, value in vars(thing).items():
            is_method = (
                inspect.isfunction(value) or hasattr(value, "fget") or hasattr(value, "func")
            )
            if is_method and not member.startswith("_"):
                yield from _entries(f"{name}.{member}", value)


def page() -> str:
    """The whole reference."""
    opening = "# API\n\nBuilt from the docstrings by `python docs/build_api.py`."
    return "\n\n".join([opening, *_entries("sae", sae)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
