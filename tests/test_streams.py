"""A file that is read in batches gives the rows of ``read_table``, or its refusal."""

import gzip
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused

import saeme_pymc as sae
from saeme_pymc.files import batches, delimited, streams

ROWS = 1500
# Each kind of column, and an odd cell that may turn up anywhere in it.
COLUMNS = [
    (lambda rng: rng.integers(1, 999, ROWS).astype(str), ["007", "36.465", "2A", "", "-666666666"]),
    (lambda rng: rng.normal(size=ROWS).round(4).astype(str), ["NA", ":", "1.5 p", "x", "5%"]),
    (lambda rng: rng.choice(["NA", "ZA", "a b"], ROWS), ['"two\nlines"', " padded ", "Total", "é"]),
    (lambda rng: np.sort(rng.choice(["01", "09", "11", "12"], ROWS)), ["1", "2A"]),
    (lambda rng: rng.choice(["true", "False"], ROWS), ["", "maybe"]),
    (lambda rng: np.sort(rng.choice(["1.1", "2.5"], ROWS)), ["1.10"]),
]


def random_file(rng, folder):
    separator, columns = rng.choice([",", ";", "\t", ", "]), []
    for kind in (kinds := rng.choice(len(COLUMNS), 4, p=[0.3, 0.2, 0.2, 0.15, 0.1, 0.05])):
        make, odd = COLUMNS[kind]
        cells = make(rng).astype(object)
        if rng.random() < 0.15:
            cells[rng.choice([rng.integers(ROWS), -1])] = rng.choice(odd)
        has_commas = separator == ";" and kind == 1
        columns.append([cell.replace(".", ",") for cell in cells] if has_commas else cells)
    lines = [separator.join(row) for row in [("a", "b", "c", "d"), *zip(*columns, strict=True)]]
    for extra, place in [
        ("Census of 2021\n", 0),
        ("\nSource: the office.", len(lines) + 1),
        (lines[0], rng.integers(ROWS)),
        ("\nNote: the second half follows.", rng.integers(ROWS)),
        ("", rng.integers(ROWS)),
    ]:
        if rng.random() < 0.12:
            lines.insert(place, extra)
    text = (rng.choice(["\n", "\r\n"]).join(lines) + "\n").encode(rng.choice(["utf-8", "cp1252"]))
    path = folder / rng.choice(["census.csv", "census.csv.gz"])
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path, [name for name, kind in zip("abcd", kinds, strict=True) if kind < 2]


def streamed(path, names, numbers=()):
    needs = batches.Needs(names, [], {}, numbers)
    with suppress(streams.NotPlainError):
        return [table.frame for table in batches.batches_of(path, needs, False)]
    return [table.frame for table in batches.batches_of(path, needs, False, whole=True)]


@pytest.mark.slow
def test_random_files_are_streamed_as_they_are_read_whole(tmp_path, monkeypatch):
    rng, read_whole, wholes = np.random.default_rng(0), batches.read_whole, []
    monkeypatch.setattr(batches, "read_whole", lambda *a: wholes.append(1) or read_whole(*a))
    monkeypatch.setattr(streams, "_SMALL", 100)
    for _ in range(80):
        path, amounts = random_file(rng, tmp_path)
        monkeypatch.setattr(delimited, "_STRETCH", 4000)
        monkeypatch.setattr(streams, "_STRETCHES", int(rng.integers(1, 4)))
        monkeypatch.setattr(batches, "BATCH_ROWS", int(rng.integers(100, 2000)))
        try:
            expected = sae.read_table(path)
        except sae.InputError as error:
            assert_refused([str(error)], streamed, path, list("abcd"), amounts)
            continue
        frames = streamed(path, list(expected.columns), amounts)
        assert {len(frame) for frame in frames[:-1]} <= {batches.BATCH_ROWS}
        pd.testing.assert_frame_equal(pd.concat(frames, ignore_index=True), expected)
    assert 10 < len(wholes) < 60  # both routes were tried


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    table = pd.DataFrame({"x": [1.5, -666666666, 3, 4], "area": ["01", "01", "1/2", "11"]})
    table.assign(year=2020).to_parquet(tmp_path / "census", partition_cols=["year", "area"])
    (tmp_path / "census/_SUCCESS").touch()
    with pytest.warns(sae.SaemeWarning, match="-666666666"):
        whole = sae.read_table(tmp_path / "census")
    expected = table.assign(x=table.x.where(table.x > 0), year=2020)[["x", "year", "area"]]
    pd.testing.assert_frame_equal(whole, expected)
    [frame] = streamed(tmp_path / "census", list(whole.columns))
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), whole)
    (tmp_path / "census/notes.txt").write_text("Notes")
    assert_refused(["folder", "notes.txt"], sae.read_table, tmp_path / "census")
