import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxleslie as jl

CLEAN = "year,pups,share\n1990,17835,0.5\n1991,,0.25\n1993,950,\n"
SAVINGS = {
    "bom and crlf": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Zählung, Süd\n" + CLEAN.replace(",,", ",\u2013,")).encode("cp1252"),
    "semicolons": b"year;pups;share\n1990;17.835;0,5\n1991;;0,25\n1993;950;\n",
    "declared separator": b"sep=|\n" + CLEAN.replace(",", "|").encode(),
    "thousands": CLEAN.replace("17835", '"17,835"').encode(),
    "spaced thousands": CLEAN.replace("17835", "17\u202f835").encode(),
    "percent": CLEAN.replace("0.5", "50%").replace("0.25", "25 %").encode(),
    "headers": CLEAN.replace("year,pups,share", " Year , PUPS (n), Share ").encode(),
    "titles and notes": ("Counts by year,,\n,,\n" + CLEAN + ",,\nTotal,18785,\nSource: a survey,,\n").encode(),
    "unsorted, with words for gaps": b"year,pups,share,notes\n1993,950,no data,ok\n\n1990,17835,0.5,\n1991,NA,0.25,fog\n1992,-,-,\n",
    "dates": b"date,pups,share\n1990-06-14,17835,0.5\n01/02/1991,,0.25\n3 July 1993,950,\n",
    "long": b"year,series,value\n1990,pups,17835\n1993,Pups.,950\n1990,share,0.5\n1991,share,0.25\n",
    "across": b"year,1990,1991,1993\npups,17835,,950\nshare,0.5,0.25,\n",
    "aligned": b"year  pups   share\n1990  17835  0.5\n1991  NA     0.25\n1993  950    NA\n",
}


def assert_clean(counts):
    assert (counts["pups"].years, counts["pups"].values.tolist()) == ((1990, 1993), [17835, 950])
    assert (counts["share"].years, counts["share"].values.tolist()) == ((1990, 1991), [0.5, 0.25])


@pytest.mark.parametrize("name", SAVINGS)
def test_counts_read_the_same_however_they_were_saved(file, name):
    assert_clean(jl.read_counts(file(SAVINGS[name]), ["pups", "share"]))


def test_workbooks_and_dataframes(file, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("counts")
    for row in (
        ["Title"],
        [],
        ["Date", "pups", "share"],
        [datetime.date(1990, 6, 1), "17835", 0.5],
        [1991, None, 0.25],
        [1993.0, 950],
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    frame = pd.read_csv(file(CLEAN))
    for source in (tmp_path / "book.xlsx", frame, frame.set_index("year"), frame.melt("year"), frame.convert_dtypes()):
        assert_clean(jl.read_counts(source))
    sheet.append([1994, "=B4*2"])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(jl.InputError, match=r"sheet counts\), row 7, column 'pups': '=B4\*2'"):
        jl.read_counts(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,pups\n1990,-999\n", "row 2, column 'pups': '-999' is negative"),
        ("year,pups\n1990,12\n1991,1O5\n", "row 3, column 'pups': '1O5' is not a number"),
        ("year,pups\n1990,12\u00b9\n", "is not a number"),
        ("year;pups\n1990;17.835\n", "could be 17.835 or 17835"),
        ("year,pups\n1990,17,835\n1991,950\n", "row 2 has 3 cells, but the header has 2"),
        ("year,pups\n1990/91,12\n", "'1990/91' is not a year"),
        ("year,pups\n14/06/90,12\n", "four-digit year"),
        ("year,pups\n1990,12\n,13\n", "row 3, column 'year': '' is not a year"),
        ("year,pups,Pups \n1990,1,2\n", None),
        ("year,pups,pups\n1990,1,2\n", "2 columns named 'pups'"),
        ("year,pupps\n1990,1\n", "Did you mean 'pupps'"),
        ('year,pups,note\n1990,1,"fog\n1991,2,\n1992,3,\n', "quotation mark is not closed"),
        ("region,year,pups\na,1990,1\nb,1990,2\n", "several regions"),
        ("when,pups\n1990,1\n", "no header with a column 'year'"),
        ("year,pups\n", "no data"),
        ("", "is empty"),
        ("year,pups\n1,1\n9000,2\n", "limit is 5,000 years"),
    ],
)
def test_what_is_doubtful_is_refused_by_cell_and_cause(file, content, message):
    if message is None:  # an exact match settles it
        assert jl.read_counts(file(content), ["pups"])["pups"].values.tolist() == [1]
        return
    with pytest.raises(jl.InputError, match=message):
        jl.read_counts(file(content), ["pups"])


def test_options_settle_doubts(file):
    assert jl.read_counts(file("year;pups\n1990;17.835\n"), decimal=",")["pups"].values == [17835]
    regions = file("region,year,series,count,sd\na,1990,pups,10,1\nb,1990,pups,20,2\n")
    assert jl.read_counts(regions, ["pups"], sd={"pups": "sd"}, where={"region": "b"})["pups"].sd == [2]
    assert list(jl.read_counts(regions).series) == ["a pups", "b pups"]
    polish = file("year,młode\n1990,1\n".encode("cp1250"))
    assert jl.read_counts(polish, ["młode"])["młode"].values == [1]
    with pytest.warns(UserWarning, match="not UTF-8"):
        jl.read_counts(polish)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as huge:
        huge.truncate(60_000_000)
    with pytest.raises(jl.InputError, match="limit of 50 MB"):
        jl.read_counts(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "content",
    [
        "age,survival,fecundity\n0,0.5,0\n1+,0.9,1.2\n",
        "Life table\nAge;Sx;Mx\n1+;0,9;1,2\n0;0,5;0\n",
        "age,rate,value\n0,survival,0.5\n1+,survival,0.9\n0,fecundity,0\n1+,fecundity,1.2\n",
        "age,survival_A,fecundity_A\n0,0.5,0\n1+,0.9,1.2\n",
        "age,0,1+\nsurvival,0.5,0.9\nfecundity,0,1.2\n",
    ],
)
def test_life_tables_wide_and_long(file, content):
    table = jl.read_life_table(file(content))
    assert (table.survival.tolist(), table.fecundity.tolist(), table.plus_group) == ([0.5, 0.9], [0, 1.2], True)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0.5,0\n2,0.9,1", "no age 0 before it"),
        ("0,0.5,0\n0,0.9,1", "is repeated"),
        ("0,50,0\n1,90,1", "row 2, column 'survival': '50' is not a possible survival"),
        ("0,0.5,\n1,0.9,1", "every age needs its fecundity"),
    ],
)
def test_doubtful_life_tables(file, rows, message):
    with pytest.raises(jl.InputError, match=message):
        jl.read_life_table(file(f"age,survival,fecundity\n{rows}\n"))


def test_covariates_may_be_negative_but_not_repeated(file):
    assert jl.read_covariates(file("year,ice\n1991,-1.5\n1990,2\n")).ice.to_dict() == {1990: 2, 1991: -1.5}
    with pytest.raises(jl.InputError, match="repeats a year"):
        jl.read_covariates(file("year,ice\n1990,1\n1990,2\n"))


@pytest.mark.parametrize(
    "content",
    [
        "0,1,5\n0.6,0,0\n0,0.7,0.1\n",
        "0;1;5\n0,6;0;0\n0;0,7;0,1\n",
        "a,b,c\n0,1,5\n0.6,0,0\n0,0.7,0.1\n",
        "a,0,1,5\nb,0.6,0,0\nc,0,0.7,0.1\n",
        "A matrix\n\n,a,b,c\na,0,1,5\nb,0.6,0,0\nc,0,0.7,0.1\n",
        "stage,a,b,c\nc,0,0.7,0.1\na,0,1,5\nb,0.6,0,0\n",
        ",0,1,2\n0,0,1,5\n1,0.6,0,0\n2,0,0.7,0.1\n",
        '"","V1","V2","V3"\n"1",0,1,5\n"2",0.6,0,0\n"3",0,0.7,0.1\n',
        "a,b,c,stage,note\n0,1,5,a,x\n0.6,0,0,b,y\n0,0.7,0.1,c,z\n",
        "a,b,c\nb,0.6,0,0\na,0,1,5\nc,0,0.7,0.1\nTotal,0.6,1.7,5.1\n",
        "0,1,2\n0,1,5\n0.6,0,0\n0,0.7,0.1\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*rows and columns")
def test_matrices_with_and_without_labels(file, content):
    np.testing.assert_array_equal(jl.read_matrix(file(content)), [[0, 1, 5], [0.6, 0, 0], [0, 0.7, 0.1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [("0,1,5\n0.6,0,0\n", "square"), ("0,-1\n1,0\n", "row 1, column '2'"), ("0,1\n,0\n", "Write 0")],
)
def test_doubtful_matrices(file, content, message):
    with pytest.raises(jl.InputError, match=message):
        jl.read_matrix(file(content))
