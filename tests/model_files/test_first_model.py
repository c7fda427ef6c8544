"""What `init` makes of a user's columns, and model files as Windows saves them. The tables are invented."""

import tomllib
import warnings

import pytest

import jaxleslie as jl
from jaxleslie._account import doubts
from jaxleslie._cli.main import main

COLUMNS = {"year": "2001 2002 2003 2004 2005", "pups": "41 48 57 63 60", "adults": "158 166 171 190 186"}
MODEL = """counts = { file = "counts.csv" }
life_table = { census = "post", survival = [0.5, 0.8], fecundity = [0, 1] }
observations = [{ name = "pups", ages = 0 }]
"""


def write(path, columns):
    rows = zip(*(own.split() for own in columns.values()), strict=True)
    path.write_text("\n".join(map(",".join, [columns, *rows])))


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "life.csv").write_text("age,survival,fecundity\n0,0.5,0\n1+,0.8,0.6\n")

    def run(columns, *options):
        write(tmp_path / "counts.csv", columns)
        if main(["init", "life.csv", "counts.csv", *options]):
            return None, capsys.readouterr().err
        jl.load("model.toml")
        return tomllib.loads((tmp_path / "model.toml").read_text())["observations"], capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("name", "values", "why"),
    [
        ("recordID", "11 15 19 30 31", "label"),
        ("k", "11 12 13 14 15", "numbers the rows"),
        ("checked", "0 1 1 0 1", "only 0 and 1"),
        ("adults_harvested", "5 9 3 4 8", "removals"),
        ("rainfall (mm)", "500 420 610 380 455", "covariate"),
        ("pups_upper", "50 55 66 70 69", "error or limit"),
        ("se", "5 9 3 4 8", "error or limit"),
        ("all", "199 214 228 253 246", "sum of the other"),
        ("plot", "4 4 4b 4 4", "label"),
        ("x", "0.3 -1.2 0.4 0.1 2", "not every value is a count"),
        ("yearlings", "NA NA NA NA NA", "no values"),
    ],
)
def test_other_columns_are_listed_as_left_out(init, name, values, why):
    observations, said = init(COLUMNS | {name: values})
    assert [own["name"] for own in observations] == ["pups", "adults"]
    assert why in next(line for line in said.splitlines() if f"Left out column {name!r}" in line)
    assert "Read 'pups': 5 values, 2001-2005." in said


@pytest.mark.parametrize(("name", "kind"), [("std_error", "sd"), ("SE of pups", "sd"), ("pupscv", "cv")])
def test_errors_join_their_series(init, name, kind):
    (only,), _ = init({"year": COLUMNS["year"], "pups": COLUMNS["pups"], name: "0.1 0.2 0.1 0.3 0.2"})
    assert only[kind] == name


def test_a_total_is_taken_in_place_of_its_sites(init):
    (only,), said = init({"year": COLUMNS["year"], "e": "4 8 6 5 9", "w": "7 3 9 9 5", "all": "11 11 15 14 14"})
    assert (only["name"], "'e', 'w': part of 'all'" in said) == ("all", True)


def test_age_classes_are_taken_in_place_of_their_total(init):
    found, _ = init({"year": COLUMNS["year"], "pups": "4 8 6 5 9", "nonpups": "7 3 9 9 5", "all": "11 11 15 14 14"})
    assert [own["ages"] for own in found] == ["0", "1+"]


def test_n_is_the_count_where_nothing_else_is(init):
    (only,), _ = init({"year": COLUMNS["year"], "N": COLUMNS["pups"], "shot": "7 3 9 9 5", "snow": "4 8 6 5 9"})
    assert only["name"] == "N"


def test_a_slip_in_a_count_stops_it(init):
    assert "row 3, column 'pups': '4B'" in init(COLUMNS | {"pups": "41 4B 57 63 60"})[1]


def test_the_year_can_be_named_and_a_lone_column_is_the_counts(init):
    (only,), _ = init({"when": COLUMNS["year"], "catch": COLUMNS["pups"]}, "--year", "when")
    assert only["name"] == "catch"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "tables").mkdir()
    for name in ("counts.csv", "tables/new.csv", "tables/survey.csv"):
        write(tmp_path / name, COLUMNS)

    def run(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding)
        with warnings.catch_warnings(action="ignore"):
            return jl.load(tmp_path / "model.toml")[1]

    return run


@pytest.mark.parametrize(
    "path", [r'"tables\new.csv"', r'"tables\survey.csv"', r"'tables\new.csv'", r'".\\tables\\new.csv"']
)
def test_backslashes_part_folders(load, path):
    assert load(MODEL.replace('"counts.csv"', path))["pups"].values[0] == 41


def test_a_model_file_in_a_code_page(load):
    (doubt,) = doubts(load('name = "Łódź"\n' + MODEL, "cp1250").account)
    assert "model.toml is not UTF-8" in doubt
    assert not doubts(load("# Łódź\n" + MODEL, "cp1250").account)
    with pytest.raises(jl.InputError, match=r"model\.toml is not UTF-8"):
        load(MODEL.replace("pups", "młode"), "cp1250")


def test_a_matrix_is_sent_to_analyze(load):
    with pytest.raises(jl.InputError, match=r"survival and fecundity.*analyze"):
        load(MODEL.replace("census", 'matrix = "m.csv", census'))


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        ("years = [2, 3], data = 5", "'cull' has data for 2-3, but .* 2001-2004"),
        ("years = [2005], data = 5", "changes nothing in the fit"),
        ("years = [2001, 2002, 2003], data = [5, nan, 5]", "gap in 2002"),
        ("years = [1990], data = 5, hold = true", None),
        ("years = [2000, 2004], data = 5", None),
    ],
)
def test_removals_that_would_not_act(load, tmp_path, effect, expected):
    counts = load(MODEL + f'effects = [{{ type = "removals", name = "cull", {effect} }}]')
    assert len(doubts(counts.account)) == bool(expected)
    if expected:
        with pytest.warns(UserWarning, match=expected):
            jl.load(tmp_path / "model.toml")


def test_a_column_that_another_part_reads_is_not_called_left_out(load, tmp_path):
    write(tmp_path / "counts.csv", COLUMNS | {"taken": "1 2 0 4 2"})
    counts = load(MODEL + 'effects = [{ type = "removals", name = "cull", file = "counts.csv", columns = "taken" }]')
    assert [text for _, kind, text in counts.account if kind == "left out"] == ["column 'adults': not asked for."]
