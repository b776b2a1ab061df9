"""What ``sae.release`` returns."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from saeme_pymc.errors import plural
from saeme_pymc.notices import Notice
from saeme_pymc.publication.contents import Contents

RELEASE_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Release:
    """Figures that are ready to publish. It holds no withheld figure, and no microdata.

    Attributes
    ----------
    warnings
        For the office. They may name areas, and are in none of the files.
    """

    _contents: Contents
    warnings: list[Notice]

    @property
    def table(self) -> pd.DataFrame:
        """By indicator, area, and any category or period. A withheld figure is missing.

        Beside ``estimate``, ``se``, ``cv``, ``lower`` and ``upper`` it has ``status``, ``name``,
        and ``geography``, which tells the areas from the regions and the whole.
        """
        return self._contents.table.copy()

    @property
    def revisions(self) -> pd.DataFrame | None:
        """Each figure beside that of the ``previous`` release, if one was given."""
        return None if self._contents.revisions is None else self._contents.revisions.copy()

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write an accessible workbook: a cover, contents, notes and a sheet for each indicator.

        Parameters
        ----------
        path
            The ``.xlsx`` file to write.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> scores = sae.baselines.direct("score", sae.datasets.load("schools")[::5], area="level")
        >>> sae.release({"Mean score": scores}).to_excel("scores.xlsx")
        """
        from saeme_pymc.publication.workbook import write_book

        write_book(self._contents, Path(path))

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the public page, as one file that fetches nothing.

        Parameters
        ----------
        path
            The ``.html`` file to write.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> scores = sae.baselines.direct("score", sae.datasets.load("schools")[::5], area="level")
        >>> sae.release({"Mean score": scores}).to_html("index.html")
        """
        from saeme_pymc.publication.page import write_page

        write_page(self._contents, Path(path))

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a row for each figure, and beside that file its metadata in the W3C's form.

        Parameters
        ----------
        path
            The ``.csv`` file to write. The metadata's name ends in ``.csv-metadata.json``.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> scores = sae.baselines.direct("score", sae.datasets.load("schools")[::5], area="level")
        >>> sae.release({"Mean score": scores}).to_csv("scores.csv")
        """
        from saeme_pymc.publication.tidy import metadata_beside, write_tidy

        file = Path(path)
        write_tidy(self._contents, file, metadata_beside(file), file.name)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that ``sae.load`` opens, to be the next release's ``previous``.

        Parameters
        ----------
        path
            The file to write, by custom with the ending ``.release``.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> scores = sae.baselines.direct("score", sae.datasets.load("schools")[::5], area="level")
        >>> sae.release({"Mean score": scores}).save("2026.release")
        """
        from saeme_pymc.results.writer import write

        values = {"release_format": RELEASE_FORMAT, "contents": self._contents._asdict()}
        write(path, values, None, {"method": self._contents.title})

    def __repr__(self) -> str:
        title, table, places, indicators, *_ = self._contents
        counts = table.groupby(level=0, sort=False)["status"].value_counts().unstack(sort=False)
        size = f"{plural(len(indicators), 'indicator')} in {plural(len(places), 'place')}"
        counts = counts.reindex(index=indicators.index, columns=table["status"].cat.categories)
        notes = (f"Warning: {note}" for note in self.warnings)
        return "\n\n".join([f"{title}: {size}", counts.to_string(), *notes])
