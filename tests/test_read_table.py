"""Each kind of file, saved as people and their programs save it, gives the clean table."""

import csv
import io
import unicodedata
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import saeme_pymc as sae

CLEAN = pd.DataFrame(
    {
        "code": ["01", "02", "10", "11"],
        "area": ["Zürich", "NA", "São Paulo, Sé", "Côte d'Or"],
        "score": [1640.25, -3.75, np.nan, 598.125],
        "people": [12500, 830, 1200345, 47],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
CONTINENTAL = CLEAN.to_csv(index=False, lineterminator="\n", sep=";", decimal=",")
ROWS = [list(CLEAN), *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist()]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def changed(path, change):
    book = openpyxl.load_workbook(path)
    change(book.active)
    book.save(path)
    return path


SAME = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "Excel's Unicode text": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "Windows line ends": CSV.replace("\n", "\r\n"),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "pipes": CLEAN.to_csv(index=False, sep="|"),
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands points": CONTINENTAL.replace("1640", "1.640").replace("12500", "12.500"),
    "thousands spaces": CONTINENTAL.replace("1640", "1\xa0640").replace("12500", "12 500"),
    "thousands commas": CSV.replace("12500", '"12,500"').replace("1200345", '"12,00,345"'),
    "typographic minus": CSV.replace("-3", "−3"),
    "exponents": CSV.replace("1640.25", "1.64025E+03"),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "padded": CONTINENTAL.replace(";", " ; "),
    "Stata's missing values": CSV.replace(",,", ",.,"),
    "separator line": "sep=;\n" + CONTINENTAL,
    "title": '"Scores" by area\n\n' + CSV,
    "title from Excel": "Scores, 2024;;;\n;;;\n" + CONTINENTAL,
    "notes": CSV + "Source: the census, 2024\n1) Provisional\n",
    "empty rows": CSV.replace("\n02", "\n\n,,,\n  \n02") + ",,,\n\n",
    "empty last column": CSV.replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_text_file_gives_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), CLEAN)


WITH_A_WARNING = {
    "read as cp1252": CSV.encode("cp1252"),
    "stray bytes": CSV.encode().replace("ü".encode(), b"\xfc"),
    "left out as a total": CSV + ",Total,2234.625,1213722\n",
    "row of units": CSV.replace("people\n", "people\n,,(points),(persons)\n"),
    "taken as the header": "Place,,Figures,\n" + CSV,
    "left out as notes": CSV + "\nProvisional\n",
}


@pytest.mark.parametrize("warning", WITH_A_WARNING)
def test_whatever_is_guessed_or_left_out_is_announced(read, warning):
    pd.testing.assert_frame_equal(read(WITH_A_WARNING[warning], warns=warning), CLEAN)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Łódź", "Świętokrzyskie", "Śląskie", "Małopolskie", "Dolnośląskie"]),
        ("cp1251", ["Москва", "Самарская область", "Республика Татарстан", "Пермский край"]),
        ("cp1253", ["Αττική", "Κεντρική Μακεδονία", "Θεσσαλία", "Δυτική Ελλάδα"]),
        ("cp932", ["北海道", "さいたま市", "東京都", "つくば市", "神奈川県"]),
        ("gbk", ["北京市", "上海市", "广东省", "内蒙古自治区", "黑龙江省"]),
    ],
)
def test_code_pages(read, encoding, names):
    content = pd.DataFrame({"area": names, "y": 1.5}).to_csv(index=False).encode(encoding)
    assert read(content, warns="pass encoding=")["area"].tolist() == names
    assert read(content, encoding=encoding)["area"].tolist() == names


@pytest.mark.parametrize("content", ["a;n\nx;1,234\ny;12\n", "a\tn\nx\t1.234\ny\t12\n"])
def test_an_ambiguous_mark_is_refused_until_it_is_settled(read, content):
    with pytest.raises(sae.InputError, match=r"n has '1.234' in row 2.*decimal='\.'"):
        read(content)
    assert {read(content, decimal=mark)["n"][0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("area,y\n", "no data"),
        ("A,1.5\nB,2.5\nC,3.5\n", "lack a header"),
        ("y\n1,5\n2,5\n3,5\n", "separator="),
        ("area,y,v\nA,1,2\nSão Paulo, Sé,3,\nC,4,5\nD,6,7\n", "more fields.*line: 3"),
        ("area,y\nA,1,5\nB,2,5\nC,3,5\n", "separator="),
        ('area,y\nA,1\n"B,2\nC,3\n', "Line 3 opens a quotation"),
        ("area,y,y\nA,1,2\n", "several columns called y"),
        ("area,y,v\nname,euros,people\nA,1,2\nB,3,4\n", r"skip=\[2\]"),
        ("area,y\nA,5%\nB,7\n", "per cent"),
        ("<html><table><tr><td>1</td></tr></table>", "HTML"),
        (b"PK\3\4 and no more", "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b"\x1f\x8b\x08\0", "compressed"),
        (bytes(range(256)) * 4, "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_file_that_would_be_misread_is_refused(read, content, message):
    with pytest.raises(sae.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": ["aera"]}, "Did you mean 'area'"),
        ({"sheet": "Data"}, "takes no sheet="),
        ({"encoding": "klingon"}, "unknown"),
        ({"encoding": "ascii"}, "Line 2 is not ascii"),
        ({"separator": "tab"}, "one character"),
        ({"header": 0}, "at least 1"),
        ({"numbers": "area"}, "holds no numbers"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(sae.InputError, match=message):
        read(CSV, **options)


def test_a_wrong_path_gets_the_nearest_name(tmp_path):
    (tmp_path / "counties.csv").touch()
    with pytest.raises(sae.InputError, match=r"no such file.*counties\.csv"):
        sae.read_table(tmp_path / "countys.csv")


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(sae.InputError, match="limit is 2,000,000,000"):
        sae.read_table(tmp_path / "huge.csv")


def test_codes_stay_codes(read):
    frame = read(
        "a,b,c,d\n007,12345678901234567890,1E5,7\n010,12345678901234567891,2E5,8\n", text="d"
    )
    assert frame.iloc[1].tolist() == ["010", "12345678901234567891", "2E5", "8"]
    assert read("a,b,c\nNA,-9,01.1\nNA,02,01.10\n").iloc[1].tolist() == ["NA", "02", "01.10"]
    assert read("a,n\nx,007\n", numbers=["n"])["n"].tolist() == [7]
    assert read("a,y\n1,5\n2A,6\n3,7\n", warns="kept as text")["a"].tolist() == ["1", "2A", "3"]
    read("a,y\n1.1,5\n1.2,6\n1.10,7\n", warns="1.1 and 1.10")


def test_an_area_with_nothing_but_its_name_is_kept(read):
    assert read("area,y,v\nA,1,2\nB,3,4\nIsle of Wight,,\n")["area"].iloc[-1] == "Isle of Wight"
    assert read("area,neighbour\nA,B\nB,C\nIsland,\n").shape == (3, 2)
    assert len(read("area,y,v\nA,1,2\nB,3,4\nC,5", warns="cut short")) == 3


def test_markers_of_missing_values(read):
    content = "area,y,z\nA,1.5,1\nB,x,-99\nC,2.5,3\n"
    assert read(content, warns="'x' in row 3")["y"].tolist() == ["1.5", "x", "2.5"]
    assert read(content, missing=["x", -99]).loc[1, ["y", "z"]].isna().all()
    assert read("area,y\nNA,1\nB,NA\n", warns="label 'NA'")["area"].tolist() == ["NA", "B"]


def test_rows_can_be_chosen(read):
    content = "a,b\nold,0\narea,y\nA,1\nsubtotal,1\nB,2\nTotal,3\nend,0\n"
    frame = read(content, header=3, skip=[5], last_row=7)
    assert frame.to_dict("list") == {"area": ["A", "B", "Total"], "y": [1, 2, 3]}
    read("area,y\nTotal,3\nA,1\nB,2\n", warns="totals among its data")


def test_other_ordinary_shapes(read):
    assert read("area\nNew York\nLos Angeles\n")["area"].tolist() == ["New York", "Los Angeles"]
    assert list(read("area,2023,2024\nA,1,2\nB,3,4\n")) == ["area", "2023", "2024"]
    assert list(read(",2,1\n2,0.9,0.1\n1,0.2,0.8\n")) == ["column_1", "2", "1"]
    assert read('"area" "y"\n"1" "A B" 1.5\n"2" "C" 2.5\n', separator=" ")["y"].sum() == 4
    assert read("area   y\nA    1.5\nB   22.5\n")["y"].sum() == 24
    assert read("a,big\nx,TRUE\ny,False\n")["big"].tolist() == [True, False]
    assert read("a,p\nx,12.5%\ny,7 %\n", warns="fractions")["p"].tolist() == [0.125, 0.07]
    details = "Exported,2024-01-01\nRows,2\n\narea,y\nA,1.5\nB,2.5\n"
    assert read(details, warns="taken as the header")["y"].tolist() == [1.5, 2.5]
    read("kind,y\nurban,1\nUrban,2\n", warns="'urban' and 'Urban'")


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    numbers=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    name=st.text("aZé中 ,;\"'|\n", max_size=6),
    form=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_comes_back_exactly(tmp_path_factory, numbers, name, form, encoding):
    values = [0.5, *numbers]
    frame = pd.DataFrame({"area": [f"a{name}{i}" for i in range(len(values))], "y": values})
    path, text = tmp_path_factory.mktemp("any") / "table.txt", io.StringIO()
    frame.to_csv(text, sep=form[0], decimal=form[1], index=False)
    path.write_bytes(text.getvalue().encode(encoding))
    pd.testing.assert_frame_equal(sae.read_table(path), frame, check_exact=True)


def test_a_sheet_with_a_title_a_margin_and_notes(read, tmp_path):
    rows = [["Table 1. Scores"], [], *([None, *row] for row in ROWS), [], ["Source: the census"]]
    frame = read(workbook(tmp_path / "a.XLSX", Notes=[["Read me"], ["first"]], Data=rows))
    pd.testing.assert_frame_equal(frame, CLEAN)
    assert frame.attrs["notes"] == ["Table 1. Scores", "Source: the census"]


def test_several_tables_need_a_choice_of_sheet(read, tmp_path):
    path = workbook(tmp_path / "a.xlsx", **{"2023": ROWS[:3], "2024": ROWS})
    with pytest.raises(sae.InputError, match="several sheets: 2023, 2024"):
        read(path)
    with pytest.raises(sae.InputError, match="no sheet 'Data'"):
        read(path, sheet="Data")
    pd.testing.assert_frame_equal(read(path, sheet="2024"), CLEAN)


def test_what_a_sheet_shows_is_what_is_read(read, tmp_path):
    def dress(sheet):
        sheet.merge_cells("A2:A3")
        for (cell,) in sheet["B2:B4"]:
            cell.number_format = "000"

    rows = [["region", "code", "y"], ["N", 7, 1.234], [None, 10, "2,5"], ["S", 100, 3]]
    frame = read(changed(workbook(tmp_path / "a.xlsx", Data=rows), dress))
    expected = {"region": ["N", "N", "S"], "code": ["007", "010", "100"], "y": [1.234, 2.5, 3]}
    assert frame.to_dict("list") == expected


def test_a_formula_with_no_value_is_not_a_missing_value(read, tmp_path):
    with pytest.raises(sae.InputError, match="B3 has a formula"):
        read(workbook(tmp_path / "a.xlsx", Data=[["a", "y"], ["A", 1], ["B", "=B2*2"]]))


def test_a_formula_that_gave_empty_text_is_a_missing_value(read, tmp_path):
    source = workbook(tmp_path / "a.xlsx", Data=[["a", "y"], ["A", 1], ["B", '=""']])
    with ZipFile(source) as old, ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():  # as Excel marks it
            new.writestr(name, old.read(name).replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    assert read(tmp_path / "b.xlsx")["y"].isna().tolist() == [False, True]


def test_the_old_excel_format(read):
    pytest.importorskip("xlrd")
    pd.testing.assert_frame_equal(read(Path(__file__).parent / "formats" / "titled.xls"), CLEAN)


def test_parquet(read, tmp_path):
    exact = [None if np.isnan(score) else Decimal(score) for score in CLEAN["score"]]
    CLEAN.assign(score=exact).set_index("code").to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "a.parquet"), CLEAN)


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "dta"), ("SAV", "sav"), ("xpt", "xport")])
def test_stata_spss_and_sas(read, tmp_path, suffix, writer):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")
    path = tmp_path / f"a.{suffix}"
    write(CLEAN, str(path))
    pd.testing.assert_frame_equal(read(path), CLEAN)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(sae.InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize(("kind", "padding"), [("dta", "%03.0f"), ("sav", "N3")])
def test_value_labels(read, tmp_path, kind, padding):
    path = tmp_path / f"a.{kind}"
    frame = pd.DataFrame({"code": [7, 8, 100], "town": [3, 1, 2], "pay": [10, 999, 30]})
    labels = {"town": {1: "York", 2: "Newport", 3: "Newport"}, "pay": {999: "refused"}}
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    write(frame, str(path), variable_value_labels=labels, variable_format={"code": padding})
    found = read(path, warns="999 is 'refused'")
    assert found["code"].tolist() == ["007", "008", "100"]
    assert found["town"].tolist() == ["Newport (3)", "York", "Newport (2)"]
    assert found["town"].cat.categories[0] == "York"
    found = read(path, missing=["refused"], numbers=["town"])
    np.testing.assert_array_equal(found[["town", "pay"]], [[3, 10], [1, np.nan], [2, 30]])


def test_a_real_sas_file(read, tmp_path):
    """Fisher's irises as SAS saved them, from R's haven (Wickham, RStudio; MIT licence)."""
    pytest.importorskip("pyreadstat")
    frame = read(Path(__file__).parent / "formats" / "iris.sas7bdat.gz")
    assert frame.shape == (150, 5)
    means = frame.groupby("Species")["Sepal_Length"].mean()
    np.testing.assert_allclose(means, [5.006, 5.936, 6.588])


def test_a_sas_catalogue_beside_the_data(read, tmp_path, monkeypatch):
    """No free library writes these two formats, so their parser is replaced."""
    pyreadstat = pytest.importorskip("pyreadstat")
    about = pyreadstat.metadata_container()
    about.number_rows, about.number_columns, about.variable_to_label = 2, 1, {"sex": "SEXF"}
    data, known = pd.DataFrame({"sex": [2.0, 1.0]}), {"SEXF": {1.0: "male", 2.0: "female"}}
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (data, about))
    catalogue = SimpleNamespace(value_labels=known)
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalogue))
    for name in ("people.sas7bdat", "formats.sas7bcat"):
        (tmp_path / name).touch()
    assert read(tmp_path / "people.sas7bdat")["sex"].tolist() == ["female", "male"]
