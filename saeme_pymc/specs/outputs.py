"""The folder that a run leaves behind."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import pandas as pd

from saeme_pymc.checks.precision import BANDS, flags
from saeme_pymc.errors import InputError
from saeme_pymc.files.sheets import write_csv, write_workbook
from saeme_pymc.reports.comparison import Comparison
from saeme_pymc.specs.calls import Keywords
from saeme_pymc.studies.validated import CrossValidation

OUTPUTS = ("estimates.csv", "estimates.xlsx", "report.html")
_SUMMARIES = ("exceedance", "ranks", "sample_sizes")  # the tables that hooks add
_DEVICES = r"(?i)con|prn|aux|nul|com\d|lpt\d"  # no file can have these names on Windows


def make_folder(out: Path, inner: str = "results") -> None:
    """Find out now, and not after an hour of sampling, that the outputs cannot be written."""
    try:
        (out / inner).mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(
            f"{out} cannot hold the outputs: {error.strerror}. Change --out."
        ) from None


def result_paths(names: Iterable[str], out: Path) -> dict[str, Path]:
    """A file for each estimator, whose name is safe and distinct on any file system."""
    stems: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", name).strip("_")[:60] or "result"
        while re.fullmatch(_DEVICES, stem) or stem.casefold() in map(str.casefold, stems.values()):
            stem += "_"
        stems[name] = stem
    return {name: out / "results" / f"{stem}.nc" for name, stem in stems.items()}


def further_folders(keys: Iterable[str], out: Path) -> dict[str, Path]:
    """A folder inside ``out`` for each indicator or table after the first."""
    return {key: out / path.stem for key, path in result_paths(keys, out).items()}


def write_outputs(
    comparison: Comparison,
    out: Path,
    report: Keywords,
    drafts: Mapping[Path, Path],
    validation: CrossValidation | None = None,
) -> None:
    """The folder's ``OUTPUTS``, each to its draft."""
    table, book, page = (drafts[out / name] for name in OUTPUTS)
    estimates = _estimates(comparison, report.get("cv_bands", BANDS))
    write_csv(estimates, table)
    write_workbook(_sheets(comparison, estimates) | _scores(comparison, validation), book)
    comparison.to_html(page, **report)


def _estimates(comparison: Comparison, bands: Sequence[float]) -> pd.DataFrame:
    """The CSV file travels alone, so each row says how far it can be trusted."""
    long = comparison.estimates
    converged = {name: result.converged for name, result in comparison.results.items()}
    trust = {
        "reliability": np.concatenate(
            [
                flags(long.loc[name], bands, result.level).to_numpy()
                for name, result in comparison.results.items()
            ]
        ),
        "converged": [converged[name] for name in long.index.get_level_values(0)],
    }
    few = {
        (name, *(row if isinstance(row, tuple) else (row,)))
        for name, result in comparison.results.items()
        for row in result.estimates.index[comparison._few[name]]
    }
    if few:
        trust["few_respondents"] = long.index.isin(few)
    return _flat(long.assign(**trust))


def _sheets(comparison: Comparison, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
    results = comparison.results
    notes = [(name, note) for name, result in results.items() for note in result.warnings]
    notes += [("The comparison", note) for note in comparison.warnings]
    settings = [
        (name, key, value if isinstance(value, str) else json.dumps(value, default=str))
        for name, result in results.items()
        for key, value in {"method": result.method, **result.provenance}.items()
    ]
    stacked = {
        "Parameters": {
            name: result.parameters.rename_axis("parameter") for name, result in results.items()
        }
    }
    for name, result in results.items():
        for key in result.tables:
            if key.startswith(_SUMMARIES):
                stacked.setdefault(key.capitalize().replace("_", " "), {})[name] = result.tables[
                    key
                ]
    return {
        "Summary": _flat(comparison.table),
        "Estimates": estimates,
        **{title: _flat(pd.concat(parts, names=["method"])) for title, parts in stacked.items()},
        "Warnings": pd.DataFrame(notes, columns=["method", "warning"]),
        "Provenance": pd.DataFrame(settings, columns=["method", "setting", "value"]),
    }


def _scores(comparison: Comparison, validation: CrossValidation | None) -> dict[str, pd.DataFrame]:
    advice, sheets = {"The comparison": comparison.advice}, {}
    if len(comparison.differences):
        sheets["Differences"] = _flat(comparison.differences)
    if validation is not None:
        advice["Cross-validation"] = validation.advice
        sheets["Cross-validation"] = _flat(validation.table)
    return {"Advice": pd.DataFrame(advice.items(), columns=["by", "advice"]), **sheets}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The index as columns. An area column may be called ``estimate``, or ``n``."""
    names: list[str] = []
    for name in map(str, table.index.names):
        while name in table.columns or name in names:
            name += "_"
        names.append(name)
    return table.rename_axis(names).reset_index()
