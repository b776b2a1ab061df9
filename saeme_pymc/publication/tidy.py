"""A release as one long CSV file, with metadata in the W3C's CSV on the Web."""

import json
from pathlib import Path
from urllib.parse import quote

from saeme_pymc.files.sheets import write_csv
from saeme_pymc.inputs.atomic import replacing
from saeme_pymc.publication.contents import STATUSES, Contents

_MEANINGS = {
    "indicator": "What is estimated",
    "geography": "The kind of place",
    "code": "The place's code. It is text, and may begin with a zero.",
    "name": "The place's name",
    "estimate": "The figure, which is empty if it is withheld. A share is a fraction of 1.",
    "se": "Its standard error",
    "cv": "Its coefficient of variation: the standard error over the estimate",
    "lower": "The lower limit of its interval",
    "upper": "The upper limit of its interval",
    "status": f"One of: {'; '.join(STATUSES)}",
    "interval": "The probability of the interval",
}


def metadata_beside(path: Path) -> Path:
    """Where the standard looks for it."""
    return path.with_name(f"{path.name}-metadata.json")


def write_tidy(contents: Contents, path: Path, described: Path, file_name: str) -> None:
    """The table, and the metadata that calls it ``file_name``."""
    rows = contents.flat().drop(columns="place")
    rows["interval"] = rows["indicator"].map(contents.indicators["level"])
    columns = [
        {
            "titles": name,
            "datatype": "double" if column.dtype.kind == "f" else "string",
            "dc:description": _MEANINGS.get(str(name), "A breakdown, which is empty where unused"),
        }
        for name, column in rows.items()
    ]
    notes = [
        f"{name}: {note}" for name, own in contents.indicators["notes"].items() for note in own
    ]
    metadata = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": quote(file_name),
        "dc:title": contents.title,
        "notes": [*contents.notes, *notes],
        "tableSchema": {"columns": columns},
    }
    write_csv(rows, path)
    with replacing(described) as draft:
        draft.write_text(json.dumps(metadata, indent=1, ensure_ascii=False) + "\n", "utf-8")
