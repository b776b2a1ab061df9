"""What the study scripts share: their options, and writing figures into the cards."""

import argparse
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from saeme_pymc.studies import Calibration


@dataclass(frozen=True)
class Card:
    """A study's README, and any ``evidence.md`` beside it.

    With ``--tiny`` the study shrinks, and nothing is written.
    """

    path: Path
    tiny: bool
    only: tuple[str, ...] = ()

    def wants(self, part: str) -> bool:
        """Whether the command line asked for this part of the study."""
        return not self.only or part in self.only

    def options(self, name: str, replicates: int, seed: int) -> dict[str, Any]:
        """The keywords for ``sae.studies.run`` or ``calibrate``. A full run can be resumed."""
        if self.tiny:
            return {"replicates": 2, "seed": seed, "workers": 1, "progress": False}
        folder = self.path.parent / ".replicates" / name
        return {"replicates": replicates, "seed": seed, "folder": folder}

    def write(self, section: str, *parts: str | pd.DataFrame) -> None:
        """Replace what stands between ``<!-- section -->`` and ``<!-- end -->``."""
        text = "\n\n".join(part if isinstance(part, str) else markdown(part) for part in parts)
        print(text, end="\n\n")
        pattern = re.compile(rf"(<!-- {re.escape(section)} -->\n).*?(<!-- end -->)", re.DOTALL)
        pages = [path for path in (self.path, self.path.with_name("evidence.md")) if path.exists()]
        pages = [path for path in pages if pattern.search(path.read_text("utf-8"))]
        if len(pages) != 1:
            raise ValueError(f"{self.path} or its evidence needs one section called {section}.")
        page = pattern.sub(lambda m: f"{m[1]}{text}\n{m[2]}", pages[0].read_text("utf-8"))
        if not self.tiny:
            pages[0].write_text(page, "utf-8")

    def picture(self, name: str, figure: Any) -> str:
        """Save a figure beside the card, and return the Markdown that shows it."""
        if not self.tiny:
            figure.savefig(self.path.with_name(f"{name}.png"), dpi=90)
        return f"![{name.replace('_', ' ')}]({name}.png)"

    def write_calibration(self, checks: Mapping[str, Calibration], seed: int) -> None:
        """The section ``calibration``: each check's p-value, and the first one's rank plot."""
        table = pd.DataFrame(
            [
                (name, len(c.ranks), c.ranks.shape[1], f"{c.p_value:.2g}")
                for name, c in checks.items()
            ],
            columns=["Model", "Replicates", "Quantities", "p-value"],
        )
        method = (
            f"Seed {seed}. Neyman's smooth test on each quantity's ranks, with Bonferroni's rule."
        )
        self.write(
            "calibration", method, table, self.picture("ranks", next(iter(checks.values())).plot())
        )


def card_beside(script: str) -> Card:
    """Read the command line of a study script."""
    parser = argparse.ArgumentParser(description="Run a study and write its figures into its card.")
    parser.add_argument("parts", nargs="*", help="run only these parts")
    parser.add_argument("--tiny", action="store_true", help="check that it runs; write nothing")
    options = parser.parse_args()
    return Card(Path(script).with_name("README.md"), options.tiny, tuple(options.parts))


def with_error(table: pd.DataFrame, name: str, digits: int = 2) -> pd.Series:
    """A column of a study's table as ``0.47 ± 0.01``."""
    pairs = zip(table[name], table[f"{name}_mce"], strict=True)
    return pd.Series([f"{a:.{digits}f} ± {b:.{digits}f}" for a, b in pairs], table.index)


def markdown(table: pd.DataFrame) -> str:
    """A Markdown table. A named index becomes its first columns."""
    table = table.reset_index() if any(table.index.names) else table

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        return f"{value:.3g}" if isinstance(value, float) and abs(value) < 1000 else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
