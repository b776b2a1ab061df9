"""Columns and files as R, Stata, SAS and data archives write them."""

import warnings
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import assert_refused

import saeme_pymc as sae


def test_rs_labelled_and_64_bit_columns():
    """``reference/classes.R`` wrote the file."""
    table = sae.read_table(Path(__file__).parent / "reference/classes.rds")
    assert table["tract"].tolist() == [36061000100, 36061000201, 48201100000]
    np.testing.assert_array_equal(table["hours"], [40, np.nan, np.nan])
    assert table["sex"].tolist() == ["Woman", "Man", "Woman"]
    assert table["sex"].cat.categories.tolist() == ["Woman", "Man"] and table.attrs == {}


@pytest.mark.parametrize(
    ("names", "encoding"),
    [(["Москва", "Тверь"], "cp1251"), (["Zürich", "Genève"], "cp1252"), (["Peñalolén"], "utf-8")],
)
@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_has_its_encoding_guessed(names, encoding, version, tmp_path):
    stored = pd.DataFrame({"region": [name.encode(encoding).decode("latin1") for name in names]})
    stored.to_stata(tmp_path / "old.dta", version=version, write_index=False)
    with pytest.warns(sae.SaemeWarning, match=f"states no encoding and was read as {encoding}"):
        assert sae.read_table(tmp_path / "old.dta")["region"].tolist() == names
    pd.DataFrame({"region": names}).to_stata(tmp_path / "new.dta", version=118, write_index=False)
    with warnings.catch_warnings(action="error", category=sae.SaemeWarning):
        assert sae.read_table(tmp_path / "new.dta")["region"].tolist() == names


def test_a_transport_file_called_ssp(tmp_path):
    table = pd.DataFrame({"REGION": [1, 2], "WT": [2.5, 3.5]})
    pyreadstat.write_xport(table, str(tmp_path / "h1.ssp"), file_format_version=5)
    pd.testing.assert_frame_equal(sae.read_table(tmp_path / "h1.ssp"), table)


def test_a_codebook_in_a_zip_is_passed_over(tmp_path):
    with ZipFile(tmp_path / "extract.zip", "w") as archive:
        archive.writestr("county_codebook.txt", "POP: all residents\n")
        archive.writestr("county.csv", "GISJOIN,POP\nG01,120\n")
    assert sae.read_table(tmp_path / "extract.zip")["POP"].tolist() == [120]


def test_eurostats_marks(tmp_path):
    (tmp_path / "e.tsv").write_text("geo\\TIME_PERIOD\t2024 \nAT\t2.5 \nBE\t: @N\nBG\t: @C\n")
    np.testing.assert_array_equal(sae.read_table(tmp_path / "e.tsv")["2024"], [2.5, np.nan, np.nan])


def test_a_long_column_of_text_over_several_lines(tmp_path):
    table = pd.DataFrame({"x": np.arange(20_001), "address": "12 High St\nLeeds"})
    table.to_csv(tmp_path / "register.csv", index=False)
    pd.testing.assert_frame_equal(sae.read_table(tmp_path / "register.csv"), table)


def test_a_file_of_fixed_width_is_read_by_its_layout(tmp_path):
    path, layout = tmp_path / "people.dat", {"area": (1, 3), "town": [4, 9], "age": (10, 11)}
    path.write_bytes("011Zürich07\r\n120Bern  99\r\n\r\n".encode())
    table = sae.read_table(path, layout=layout, numbers=["age"], missing=[99])
    expected = {"area": ["011", "120"], "town": ["Zürich", "Bern"], "age": [7, np.nan]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))
    assert_refused(["(0, 3) for area", "from 1"], sae.read_table, path, layout={"area": (0, 3)})
    assert_refused(["11 characters"], sae.read_table, path, layout={"x": (20, 22)})
    assert_refused(["takes no header="], sae.read_table, path, layout=layout, header=1)
    path.write_text("011Basel 47\n120Bern  3")
    with pytest.warns(sae.SaemeWarning, match="fewer characters than its layout in 1 line: 2"):
        sae.read_table(path, layout=layout)
