"""The files that a spec names, read once each and spelt as the spec spells them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import pandas as pd

from saeme_pymc.errors import InputError, held_warnings
from saeme_pymc.files import read_table
from saeme_pymc.files.grid import fold
from saeme_pymc.files.streams import is_large
from saeme_pymc.files.typed_formats import R_FILES, STATISTICAL
from saeme_pymc.inputs.kinds import Label
from saeme_pymc.notices import Notice
from saeme_pymc.specs.calls import STREAMING, Keywords, check_keys, check_type, parameters

_TABLES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    *STATISTICAL,
    *R_FILES,
    ".gz",
    ".bz2",
    ".xz",
    ".feather",
    ".arrow",
)
_SHAPES = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".geoparquet")
_READING = parameters(read_table)
_NOT_COLUMNS = ("title", "estimator", "from", "hook", "sheet")


class Files:
    """Reads relative to the spec's folder, and collects the warnings of what it hands out."""

    def __init__(self, folder: Path, document: Mapping[str, object]) -> None:
        self._folder = folder
        self._read: dict[str, tuple[pd.DataFrame, list[Notice]]] = {}
        self._notes: list[Notice] = []
        self._spellings: dict[str, set[str]] = defaultdict(set)
        for word in ("count", *words_of(document)):
            self._spellings[fold(word)].add(word)
        self._codes: dict[str, set[str]] = defaultdict(set)
        for source in _sources(document, self._is_streamed):
            with suppress(InputError):  # it is raised again where its place in the spec is known
                if not self.holds_shapes(source) and not source["path"].lower().endswith(".gal"):
                    self._learn_codes(self._as_saved(source)[0])

    def path(self, written: str) -> Path:
        """A spec written on Windows has backslashes."""
        check_type("path", written, str)
        return self._folder / Path(written.replace("\\", "/")).expanduser()

    def table(self, source: object, *, respelt: bool = True) -> pd.DataFrame:
        """A table from its path, or from ``path`` with the options of ``read_table``."""
        frame, notes = self._as_saved(source)
        self._notes += notes
        return self._coded(self._respelt(frame) if respelt else frame)

    def census(self, source: object) -> pd.DataFrame | Path:
        """A large file that can be streamed stays a path, unless it is wanted as a table too."""
        is_streamed = isinstance(source, str) and self._is_streamed(source)
        if is_streamed and repr([("path", self.path(str(source)))]) not in self._read:
            return self.path(str(source))
        return self.table(source)

    def _is_streamed(self, source: object) -> bool:
        if isinstance(source, Mapping) and {*source} & {*_READING} == {"path"}:
            source = source["path"]  # the other keys describe a population
        return isinstance(source, str) and is_large(self.path(source))

    def holds_shapes(self, source: object) -> bool:
        """Whether a file is one of boundaries. A zip archive may hold those, or a table."""
        options = options_of(source)
        name = str(options["path"]).lower()
        if name.endswith(".zip"):
            with suppress(OSError, BadZipFile), ZipFile(self.path(options["path"])) as archive:
                names = "\n".join(archive.namelist())
                return bool(re.search(r"(?im)\.(shp|gpkg|geojson|gdb/.*)$", names))
        return name.endswith(_SHAPES)

    def shapes(self, source: object) -> pd.DataFrame:
        """A GeoDataFrame."""
        options = options_of(source)
        check_keys(options, ("path", "layer"))
        file = self.path(options.pop("path"))
        if not file.is_file():
            raise InputError(f"{file} does not exist. Paths start from the spec's folder.")
        try:
            import geopandas

            read = geopandas.read_parquet if "parquet" in file.suffix else geopandas.read_file
            return self._coded(self._respelt(read(file.resolve(), **options)))
        except ImportError:
            raise InputError("Boundaries need GeoPandas: pip install 'saeme-pymc[maps]'.") from None
        except (RuntimeError, ValueError, OSError, TypeError) as error:
            raise InputError(f"{file} cannot be read as boundaries: {error}") from None

    def labels(self, written: Iterable[object]) -> Sequence[Label]:
        """Labels from a header or from TOML's keys, typed as they would be in a column."""
        texts = [str(label) for label in written]
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,14}", text) for text in texts)
        coded = any(codes >= set(texts) for codes in self._codes.values())
        return [int(text) for text in texts] if whole and not coded else texts

    def substitute(self, source: object, frame: pd.DataFrame) -> None:
        """Hand out this table wherever the spec names that file."""
        self._read[self._reading(source)[0]] = frame, []

    def take_notes(self) -> list[Notice]:
        """The warnings of the files handed out since the last call."""
        notes, self._notes = list(dict.fromkeys(self._notes)), []
        return notes

    def _as_saved(self, source: object) -> tuple[pd.DataFrame, list[Notice]]:
        key, options = self._reading(source)
        if key not in self._read:
            with held_warnings() as notes:
                frame = read_table(**options)
            self._read[key] = frame, notes
        return self._read[key]

    def _reading(self, source: object) -> tuple[str, Keywords]:
        """The arguments of ``read_table``, after a key that equal ones share."""
        options = options_of(source)
        check_keys(options, _READING)
        options |= {key: self.path(options[key]) for key in ("path", "catalogue") if key in options}
        return repr(sorted(options.items())), options

    def _respelt(self, frame: pd.DataFrame) -> pd.DataFrame:
        """``SCORE VAR`` is the spec's ``score_var``, if it can be no other."""
        folded = [fold(name) for name in frame.columns]
        names = {
            name: next(iter(self._spellings[key]))
            for name, key in zip(frame.columns, folded, strict=True)
            if len(self._spellings.get(key, ())) == 1 and folded.count(key) == 1
        }
        return frame.rename(columns=names)

    def _learn_codes(self, frame: pd.DataFrame) -> None:
        for name, column in frame.items():
            if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
                labels = {str(label) for label in column.dropna().unique()}
                if any(label.isdigit() for label in labels):
                    self._codes[fold(name)] |= labels

    def _coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Codes that are text in one file, for a 01 or a 2A among them, are text in all."""
        whole = [
            name for name in frame if fold(name) in self._codes and frame[name].dtype.kind in "iu"
        ]
        shared = [
            name for name in whole if self._codes[fold(name)] & set(map(str, frame[name].unique()))
        ]
        return frame.astype(dict.fromkeys(shared, str))


def is_file(value: object) -> bool:
    """Whether a value can only be meant as a file."""
    if isinstance(value, Mapping):
        return isinstance(value.get("path"), str)
    return isinstance(value, str) and value.lower().endswith((*_TABLES, *_SHAPES, ".gal"))


def options_of(source: object) -> Keywords:
    """A path and an inline table, alike."""
    if isinstance(source, str):
        return {"path": source}
    if not isinstance(source, Mapping) or "path" not in source:
        raise InputError(f'It must be a path in quotes, or {{ path = "..." }}, not {source!r}.')
    return dict(source)


def _sources(node: object, is_streamed: Callable[[object], bool]) -> Iterator[Keywords]:
    """Every mention of a table, with only its options for reading."""
    if is_file(node):
        yield {key: value for key, value in options_of(node).items() if key in _READING}
    elif isinstance(node, Mapping | list):
        if isinstance(node, Mapping) and node.get("hook", node.get("estimator")) in STREAMING:
            node = {
                key: one for key, one in node.items() if key != "population" or not is_streamed(one)
            }
        for child in node.values() if isinstance(node, Mapping) else node:
            yield from _sources(child, is_streamed)


def words_of(node: object, key: str = "") -> Iterator[str]:
    """Whatever in a spec could be the name of a column."""
    if isinstance(node, Mapping):
        for name, child in node.items():
            yield from words_of(child, name)
    elif isinstance(node, list):
        for child in node:
            yield from words_of(child, key)
    elif isinstance(node, str) and key in ("formula", "spread"):
        names = re.findall(r"`([^`]*)`|([^\W\d][\w.]*\b)(?!\s*(?:\(|=[^=]))", node)
        yield from (quoted or bare for quoted, bare in names)
    elif isinstance(node, str) and key not in _NOT_COLUMNS:
        yield node
