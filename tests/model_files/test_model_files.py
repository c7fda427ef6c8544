import numpy as np
import pytest
import toy

import jaxleslie as jl
from jaxleslie._model_files.examples import copy_example, example_names


@pytest.fixture
def edited(tmp_path):
    path = copy_example("holmes", tmp_path)[0]
    text = path.read_text()

    def edit(old, new, encoding="utf-8"):
        assert old in text
        path.write_text(text.replace(old, new, 1), encoding=encoding)
        return path

    return edit


@pytest.mark.slow
@pytest.mark.parametrize("name", example_names())
def test_every_example_loads_from_its_copy(name, tmp_path):
    model, counts = jl.load(copy_example(name, tmp_path)[0])
    assert set(counts.series) == {part.name for part in model.observations}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("breakpoints = [", "breakpionts = [", "Unknown key 'breakpionts'. Did you mean 'breakpoints'"),
        ('rule = "ramp"', 'rules = "ramp"', r"\[\[effects\]\] juvenile: Unknown key 'rules'. Did you mean 'rule'"),
        ("upper = 3", "uper = 3", "birth: factor: Unknown key 'uper'. Did you mean 'upper'"),
        ('"lognormal"', '"log_normal"', "Did you mean 'lognormal'"),
        ('census = "post"', 'plus_group = "no"\ncensus = "post"', "plus_group must be true or false"),
        ('census = "post"', "", "'census' is missing"),
        ('name = "HFYS"', 'name = "HFYK"', "Did you mean 'HFYS'"),
        ("scale = 1.9", 'scale = "1.9"', "scale: Expected a number"),
        ("scale = 1.9", "scale = [1, 2]", "pups_scale must be one number"),
        ("version = 1", "version = 2", "format version 2"),
        ("version = 1", "version = ", "not valid TOML.*line 3"),
        ("steller_counts_cgoa.csv", "lost.csv", "Cannot read .*lost.csv"),
        ("birth = 1.0", "births = 1.0", "Did you mean 'birth'"),
    ],
)
def test_mistakes_name_their_place(edited, old, new, message):
    with pytest.raises(jl.InputError, match=message):
        jl.load(edited(old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:The model file .* is not UTF-8")
def test_model_files_in_other_encodings(edited, encoding):
    assert jl.load(edited('name = "holmes"', 'name = "Süd"', encoding))[0].name == "Süd"


@pytest.mark.slow
def test_a_model_file_builds_the_same_model_as_python(tmp_path):
    rain, data = np.sin(toy.YEARS).round(3), toy.counts()
    rows = zip(toy.YEARS, rain, data["young"].values, data["older"].values, strict=True)
    (tmp_path / "all.csv").write_text(
        "year,rain,pups,older,catch\n" + "".join(f"{a},{b},{c},{d},3\n" for a, b, c, d in rows)
    )
    (tmp_path / "model.toml").write_text("""
        breakpoints = [2008, 2012]
        counts = { file = "all.csv" }
        life_table = { census = "post", plus_group = true, survival = [0.6, 0.8, "estimate", 0.85], fecundity = [0, 0, 0.25, 0.28] }
        effects = [
            { name = "birth", rate = "fecundity", factor = { value = 1.2 } },
            { name = "wet", type = "covariates", rate = "survival", rule = "logit", file = "all.csv", columns = "rain", slopes = { value = 0.3 } },
            { name = "catch", type = "removals", ages = "2+", file = "all.csv", columns = "catch", scale = 0.5 },
            { name = "storm", type = "known", rate = "survival", ages = 0, years = "2003-2004", data = 0.2 },
            { name = "noise", type = "deviations", rate = "fecundity", rho = 0.4, years = [2000, 2023] },
        ]
        density = [{ resilience = 0.1, capacity = 900 }]
        observations = [
            { name = "young", column = "pups", ages = 0, cv = 0.1 },
            { name = "older", ages = "1+", scale = "estimate", error = { type = "normal", sd = 30 } },
        ]
        penalties = [{ name = "study", of = "older_scale", mean = 0.5, sd = 0.1 }]
        parameters = { "birth[2012]" = { same_as = "birth[2008]" }, initial_size = 1100 }
    """)
    expected = jl.Model(
        jl.LifeTable([0.6, 0.8, 0.5, 0.85], toy.FECUNDITY, plus_group=True),
        [jl.Count("young", ages=0), jl.Count("older", ages="1+", scale=None, error=jl.Normal(30))],
        effects=[
            jl.Steps("birth", "fecundity", factor=1.2, breakpoints=[2008]),
            jl.Covariates("wet", "survival", rule="logit", years=toy.YEARS, data=rain, slopes=0.3),
            jl.Removals("catch", ages="2+", years=toy.YEARS, data=1.5),
            jl.Known("storm", "survival", ages=0, years=[2003, 2004], data=0.2),
            jl.Deviations("noise", "fecundity", rho=0.4, years=(2000, 2023)),
        ],
        density=[jl.DensityDependence(resilience=0.1, capacity=900)],
        terms=[jl.Penalty("study", of="older_scale", mean=0.5, sd=0.1)],
        initial=jl.Initial(1100),
    )
    model, counts = jl.load(tmp_path / "model.toml")
    values = {name: own.values for name, own in data.series.items()}
    assert model.log_likelihood(counts) == pytest.approx(
        expected.log_likelihood(jl.Counts(toy.YEARS, values, cv={"young": 0.1}))
    )
    assert "survival[2]" in model.parameters
