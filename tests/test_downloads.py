"""Files in the shapes that statistical offices and R give them. The figures are made up."""

import bz2
import gzip
import lzma
import re
import tarfile
from ast import literal_eval
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from random_files import outcome

import saeme_pymc as sae
from saeme_pymc.files.grid import LIMITS

NAN = np.nan
PLAIN = "area,y\nA,1.5\nB,2.5\n"


@pytest.fixture
def quietly(tmp_path):
    def reader(content, **options):
        (tmp_path / "t.csv").write_text(content, "utf-8")
        return sae.read_table(tmp_path / "t.csv", **options)

    return reader


def same(frame, expected):
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected))


CENSUS = """"GEO_ID","NAME","B1_001E","B1_001M","B1_002E",
"Geography","Geographic Area Name","Estimate!!Income","Margin of Error!!Income","Estimate!!Share",
"0500000US01001","A County, Alabama","-","**","(X)",
"0500000US01003","B County, Alabama","61,000","*****","(X)",
"0500000US01005","C County, Alabama","250,000+","***","(X)",
"0500000US01007","D County, Alabama","N","N","(X)",
"0500000US01009","E County, Alabama","52000","3100","(X)",
"""
FOOTNOTES = "".join(f'{note},"Estimates are final, as in {note}."\n' for note in range(1, 151))
DOWNLOADS = {
    "Census Bureau": (
        CENSUS,
        {
            "GEO_ID": [f"0500000US0100{place}" for place in (1, 3, 5, 7, 9)],
            "NAME": [f"{letter} County, Alabama" for letter in "ABCDE"],
            "B1_001E": [NAN, 61000, NAN, NAN, 52000],
            "B1_001M": [NAN, NAN, NAN, NAN, 3100],
            "B1_002E": [NAN] * 5,
        },
    ),
    "the Census Bureau's view of a table": (
        'Label,A!!Estimate,A!!Margin of Error\nMale,600,"±1,030"\nFemale,634,*****\n',
        {"Label": ["Male", "Female"], "A!!Estimate": [600, 634], "A!!Margin of Error": [1030, NAN]},
    ),
    "American FactFinder": (
        "GEO.id,GEO.id2,HD01\nId,Id2,Estimate; Total\nUS01,01,5\nUS02,02,(X)\n",
        {"GEO.id": ["US01", "US02"], "GEO.id2": ["01", "02"], "HD01": [5, NAN]},
    ),
    "the Census Bureau's API": (
        "tract,income\n100,-666666666\n200,51000\n",
        {"tract": [100, 200], "income": [NAN, 51000]},
    ),
    "Eurostat": (
        "unit,geo\\TIME_PERIOD\t2021 \t2022-Q1 \nPC,A\t12.345 e\t: @C\nPC,B\t10 bu\t: u\n"
        "PC,C\t: \t9.500 p\n",
        {
            "unit,geo\\TIME_PERIOD": ["PC,A", "PC,B", "PC,C"],
            "2021": [12.345, 10, NAN],
            "2022-Q1": [NAN, NAN, 9.5],
        },
    ),
    "Statistics Canada": (
        '"Population 1 2"\n"Frequency: Annual"\n"Table: 17-10"\n""\n"Sex","Both sexes",\n'
        '"Geography","2021","2022"\n,"Persons",\n"A","1,200E","x"\n"B","3,400","4,500r"\n\n'
        'Symbol legend:\nx,"suppressed"\n"..","not available"\n\nFootnotes:\n'
        f'{FOOTNOTES}\n"How to cite: Statistics Canada. Table 17-10"\n',
        {"Geography": ["A", "B"], "2021": [1200, 3400], "2022": [NAN, 4500]},
    ),
    "ONS": (
        "Table 1\nSome shorthand is used [note 1]\nArea code,Rate\nE01,[x]\nE02,4.5 [p]\nE03,2\n",
        {"Area code": ["E01", "E02", "E03"], "Rate": [NAN, 4.5, 2]},
    ),
    "Nomis": (
        '\n"TS001 - Residents"\n"Population :","All usual residents"\n"Date :","2021"\n'
        '"Age :","16"\n\n"district","2021"\n\n"A",150\n"B",160\n\n"Column Total",310\n\n'
        '"","Records have been swapped between areas."\n',
        {"district": ["A", "B"], "2021": [150, 160]},
    ),
    "Regionalstatistik": (
        "GENESIS-Tabelle: 12411\nBevölkerung;;;;\n;;;Geschlecht;Geschlecht\n;;;männlich;weiblich\n"
        ";;;Anzahl;Anzahl\n31.12.2018;DG;Land;9,5;8\n31.12.2018;01;Aland;4,25;3\n__________\n"
        '"Zu 01: Der Kreis\nwurde 2016 gebildet."\n© Statistische Ämter, 2020\nStand: 1.1.2020\n',
        {
            "column_1": ["31.12.2018"] * 2,
            "column_2": ["DG", "01"],
            "column_3": ["Land", "Aland"],
            "männlich": [9.5, 4.25],
            "weiblich": [8, 3],
        },
    ),
    "unnamed labels, and a first row with no figure": (
        "Titel\n;;Wert\n01;Aland;.\n02;Bland;4,5\n03;Cland;5,5\n",
        {
            "column_1": ["01", "02", "03"],
            "column_2": ["Aland", "Bland", "Cland"],
            "Wert": [NAN, 4.5, 5.5],
        },
    ),
    "unnamed labels, and a word among the codes": (
        "Titel\n;;;Fläche\n1.1.2018;DG;Land;900,5\n1.1.2018;01;A;400\n1.1.2018;02;B;500,5\n",
        {
            "column_1": ["1.1.2018"] * 3,
            "column_2": ["DG", "01", "02"],
            "column_3": ["Land", "A", "B"],
            "Fläche": [900.5, 400, 500.5],
        },
    ),
    "SIDRA": (
        '"Tabela 1 - População"\n"Estado";"Ano"\n"Estado";"2021"\n"A";"15"\n"B";"16"\n'
        '"Fonte: IBGE"\n\n"Legenda"\n"Símbolo";"Significado"\n"-";"Zero absoluto"\n'
        '"0";"Zero resultante de um cálculo"\n',
        {"Estado": ["A", "B"], "2021": [15, 16]},
    ),
    "World Bank": (
        '"Data Source","Indicators",\n\n"Last Updated Date","2024-01-01",\n\n'
        '"Country Name","Country Code","1960","2020",\n"A","AAA","","1.5",\n"B","BBB","","2.5",\n',
        {
            "Country Name": ["A", "B"],
            "Country Code": ["AAA", "BBB"],
            "1960": [NAN, NAN],
            "2020": [1.5, 2.5],
        },
    ),
    "numbered notes under numeric codes": (
        f"code,y\n1,1.5\n2,2.5\n\n{FOOTNOTES}",
        {"code": [1, 2], "y": [1.5, 2.5]},
    ),
    "notes under a table of text": (
        f"code,name\n1,Ain\n2,Aisne\n\nFootnotes:\n{FOOTNOTES}",
        {"code": [1, 2], "name": ["Ain", "Aisne"]},
    ),
    "commas in the notes of a table with decimal commas": (
        "Rates, by area\nMen, women\narea;y\nA;1,5\nB;2,5\nSource: census, 2021\n",
        {"area": ["A", "B"], "y": [1.5, 2.5]},
    ),
    "write.table": (
        '"area" "y"\n"1" "A, \\"old\\"" 1.5\n"2" "B, new" NA\n',
        {"column_1": [1, 2], "area": ['A, "old"', "B, new"], "y": [1.5, NAN]},
    ),
    "write.table with no quotes": (
        "area y\n1 A 1.5\n2 B 2\n",
        {"column_1": [1, 2], "area": ["A", "B"], "y": [1.5, 2]},
    ),
    "write.table of one column": ('"y"\n"A" 1.5\n"B" 2\n', {"column_1": ["A", "B"], "y": [1.5, 2]}),
    "a separator after each row but the header": (
        '"area","y"\n"A",1.5,\n"B",2,\n',
        {"area": ["A", "B"], "y": [1.5, 2]},
    ),
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_read_as_it_comes(quietly, name):
    same(quietly(DOWNLOADS[name][0]), DOWNLOADS[name][1])


def test_what_was_set_aside_is_kept_or_announced(quietly):
    with pytest.warns(sae.SaemeWarning) as caught:
        frame = quietly(CENSUS)
    assert frame.attrs["labels"]["B1_001M"] == "Margin of Error!!Income"
    assert "'250,000+'" in " ".join(str(note.message) for note in caught)
    assert quietly(CENSUS, text=["B1_001M"])["B1_001M"][1] == "*****"


def test_labels_are_not_taken_for_marks_or_flags(quietly):
    frame = quietly("GEO_ID,sex,class,y\n1 b,F,1 b,1\n1 c,F,2 q,2\n")
    assert frame.iloc[0].tolist() == ["1 b", "F", "1 b", 1]
    assert quietly("area,size\nA,5 b\nB,7\n")["size"].tolist() == ["5 b", "7"]


@pytest.mark.parametrize(
    "cells",
    [
        "(X),(X)",
        "[x],[c]",
        "(12),(13)",
        "-,x",
        "(withheld),(n/a)",
        "(secret),(secret)",
        "<5,<10",
        "1.5 e,2 p",
    ],
)
def test_a_first_row_of_marks_is_data(quietly, cells):
    assert quietly(f"area,y,v\nA,{cells}\nB,1,2\nC,3,4\nD,5,6\n")["area"].tolist() == list("ABCD")


@pytest.mark.parametrize(
    "first", ["A,NA,NA", "A,1.5,x", "A,-,-", "A,1.5 e,2 p", "A,2001,1999", "A,(X),7"]
)
def test_a_row_of_data_is_not_a_header(quietly, first):
    text = f"{first}\nB,2003,1998\nC,2004,1997\n"
    with pytest.raises(sae.InputError, match="lack a header"):
        quietly(text)
    assert quietly(text, names=["area", "y", "v"])["area"].tolist() == list("ABC")


@pytest.mark.parametrize(
    "codes",
    [
        ["1.1", "1.10"],
        ["2.2", "2.20"],
        ["1", "1.0"],
        ["1e3", "1000"],
        ["+1", "1"],
        ["-01", "-1"],
        ["9007199254740993", "9007199254740992", "-1", "NA"],
    ],
)
def test_two_codes_never_become_one_number(quietly, codes):
    frame = quietly("y,code\n" + "".join(f"0.5,{code}\n" for code in codes))
    assert frame["code"].tolist() == codes


def test_measurements_may_be_spelt_in_two_ways(quietly):
    assert quietly("area,y\nA,1.5\nB,1.50\nC,2\nD,2.0\n")["y"].tolist() == [1.5, 1.5, 2, 2]


ROWS = "A,1,2\nB,3,4\nC,5,6\n"
ADVICE = {  # the table's shape once each keyword that the message spells out is passed
    f"sex,Male\n\narea,y,v\n{ROWS}\nsex,Female\n\narea,y,v\n{ROWS}D,7,8\n": [(3, 3), (4, 3)],
    f"area,y,v\n{ROWS}area,y,v\n{ROWS}": [(3, 3), (3, 3)],
    f"area,2020,2021\n{ROWS}Women\narea,2022,2023\n{ROWS}": [(3, 3), (3, 3)],
    f"area,y,v\n{ROWS}\nTable 2\nregion,men,women\nN,1,2\nS,3,4\n": [(3, 3), (2, 3)],
    f"area,y,v\n{ROWS}\nregion,n\nN,1\nS,3\n": [(3, 3), (2, 2)],
    f"area,y\nA,1\nB,2\nC,3\n\nregion,men,women\n{ROWS}{ROWS}": [(3, 2), (6, 3)],
    f"area,y,y\n{ROWS}": [(3, 3)],
    ",2020,,2021,\narea,men,women,men,women\nA,1,2,3,4\nB,5,6,7,8\n": [(2, 5), (2, 5)],
    f"area,0.025,0.975\n{ROWS}": [(3, 3)],
    f"area,y,v\nname,euros,people\n{ROWS}": [(3, 3), (3, 3), (4, 3)],
    "area;y\nA;1,234\nB;2\n": [(2, 2), (2, 2)],
    "area,y\nA,5%\nB,7\n": [(2, 2)],
}


@pytest.mark.parametrize("text", ADVICE, ids=range(len(ADVICE)))
def test_each_remedy_can_be_followed(quietly, text):
    with pytest.raises(sae.InputError) as refusal:
        quietly(text)
    advice = re.findall(r"(\w+)=(\d+|\[.*?\]|'.')", str(refusal.value))
    shapes = [quietly(text, **{key: literal_eval(value)}).shape for key, value in advice]
    assert shapes == ADVICE[text]


def test_rows_of_names_are_joined_and_tables_too(quietly):
    text = ",2020,,2021\narea,men,women,men\nA,1,2,3\n"
    assert list(quietly(text, header=[1, 2])) == ["area", "2020 men", "2020 women", "2021 men"]
    assert quietly(f"area,y,v\n{ROWS}area,y,v\n{ROWS}", skip=[5])["y"].sum() == 18


def test_flags_of_an_unknown_office_need_a_word(read):
    text = "area,y\nA,1.5E\nB,x\nC,2*\nD,3\n"
    read(text, warns="numbers=['y']")
    same(read(text, numbers=["y"], warns="flags")[["y"]], {"y": [1.5, NAN, 2, 3]})


@pytest.mark.parametrize("packing", [gzip, bz2, lzma])
def test_a_compressed_file(read, packing):
    same(read(packing.compress(PLAIN.encode("utf-16"))), {"area": ["A", "B"], "y": [1.5, 2.5]})
    with pytest.raises(sae.InputError, match="cut short"):
        read(packing.compress(PLAIN.encode())[:-12])


def test_a_zip_archive(read, tmp_path):
    path = tmp_path / "a.zip"
    with ZipFile(path, "w") as archive:
        for name in ("T-Column-Metadata.csv", "T-Table-Notes.txt", "__MACOSX/._T-Data.csv"):
            archive.writestr(name, "name,label\ny,Income\n")
        archive.writestr("T/T-Data.csv", PLAIN)
    assert read(path)["y"].sum() == 4
    pd.DataFrame({"y": [7]}).to_stata(tmp_path / "b.dta")
    with ZipFile(path, "a") as archive:
        archive.write(tmp_path / "b.dta", "b.dta")
    with pytest.raises(sae.InputError, match=r"member='T/T-Data\.csv'"):
        read(path)
    assert read(path, member="b.dta")["y"].sum() == 7
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as bundle:
        bundle.add(tmp_path / "b.dta")
    with pytest.raises(sae.InputError, match="Unpack it"):
        read(tmp_path / "a.tgz")


def test_the_limits_hold_once_unpacked(read, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10**6)
    with ZipFile(tmp_path / "a.zip", "w", ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "1,2\n" * 10**6)
    for content in (tmp_path / "a.zip", gzip.compress(b"1,2\n" * 10**6)):
        with pytest.raises(sae.InputError, match=r"Unpacked.*limit is 1,000,000"):
            read(content)
    with pytest.raises(sae.InputError, match="60,001 columns"):
        read("a," * 60_000, separator=",")


def test_the_files_of_r(read, tmp_path):
    frame = pd.DataFrame(
        {
            "area": ["01", "Zürich"],
            "n": pd.array([3, None], "Int32"),
            "kind": pd.Categorical(["urban", "rural"], ["urban", "rural"]),
        },
        pd.RangeIndex(1, 3),
    ).astype({"area": object})
    rdata.write_rds(tmp_path / "a.rds", frame)
    found = read(tmp_path / "a.rds")
    same(found[["area", "n"]], {"area": ["01", "Zürich"], "n": [3, NAN]})
    assert found["kind"].tolist() == ["urban", "rural"]
    named = pd.DataFrame({"y": [1.5]}, pd.Index(["A"], object))
    rdata.write_rda(tmp_path / "a.RData", {"one": frame, "two": named, "k": 1.0}, compression="xz")
    with pytest.raises(sae.InputError, match="member='one'"):
        read(tmp_path / "a.RData")
    same(read(tmp_path / "a.RData", member="two"), {"column_1": ["A"], "y": [1.5]})
    rdata.write_rds(tmp_path / "b.rds", np.arange(3.0))
    with pytest.raises(sae.InputError, match="no data frame"):
        read(tmp_path / "b.rds")


def test_integers_with_gaps_are_numbers(read, tmp_path):
    frame = pd.DataFrame({"age": pd.array([30, None, 50], dtype="Int16")})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    same(read(tmp_path / "a.dta"), {"age": [30, NAN, 50]})


def test_an_arrow_file(read, tmp_path):
    pd.DataFrame({"y": [1.5]}).to_feather(tmp_path / "a.feather")
    same(read(tmp_path / "a.feather"), {"y": [1.5]})


@pytest.mark.parametrize("cell", ["Z300000", "XFD2"])
def test_a_cell_with_only_a_format_is_empty(read, tmp_path, cell):
    book = openpyxl.Workbook()
    for row in (["area", "y"], ["A", 1.5], ["B", 2.5]):
        book.active.append(row)
    book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    same(read(tmp_path / "a.xlsx"), {"area": ["A", "B"], "y": [1.5, 2.5]})


@pytest.mark.slow
@pytest.mark.parametrize("stretch", [2**20, 700])
def test_a_random_table_comes_back_or_is_refused(tmp_path, monkeypatch, stretch):
    monkeypatch.setattr("saeme_pymc.files.delimited._STRETCH", stretch)
    outcomes = [outcome(stretch + seed, tmp_path / "t.csv") for seed in range(60)]
    assert outcomes.count("read") >= 45


@pytest.mark.parametrize(
    "odd", ["", "007", "1.10", "x", "1,5", "NA", "9007199254740993", " 5", "1e3"]
)
@pytest.mark.parametrize("usual", ["12", "1.1", "2.34567", "0,25"])
def test_the_quick_way_with_long_columns_changes_nothing(quietly, monkeypatch, usual, odd):
    text = "area;y\n" + f"A;{usual}\n" * 30 + f"B;{odd}\n"
    careful = quietly(text)
    monkeypatch.setattr("saeme_pymc.files.numbers.MANY", 20)
    pd.testing.assert_frame_equal(quietly(text), careful)
