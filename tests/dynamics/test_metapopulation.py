"""Regions, stages, impacts and density dependence, against a loop written from Fay and Punt's appendices."""

import jax
import numpy as np
import pytest

import jaxleslie as jl

S = np.array([0.782, 0.782, 0.782, 0.93, 0.909, 0.895, 0.851])
M = np.array([0, 0, 0, 0.32, 0.57, 0.83, 1])
TABLE = jl.Calibrated(jl.LifeTable(S, 0.5 * (M > 0), male_survival=S, maturity=M, plus_group=True), by="fecundity")
DENSITY = [jl.DensityDependence(resilience=0.22, compensation=2.39)]
YEARS = range(1945, 2002)


def appendix(sizes, k, h, capacity, dispersal, mixing):
    """`k(year, region, age)` cuts survival; `h` and `capacity` take (year, region); movement is [stage, from, to]."""
    alive = np.append(1, np.cumprod(S[:-1]))
    alive[-1] /= 1 - S[-1]
    f0, regions = 2 / (alive @ M), range(len(sizes))
    n = (
        np.array([[alive * (1 - M), alive * M, alive] for _ in regions])
        * np.array(sizes)[:, None, None]
        / (2 * alive[1:].sum())
    )
    equilibrium, history = n[:, 1].sum(axis=1), [n]
    for year in YEARS[:-1]:
        left = np.zeros_like(n)
        for home, stage, age in np.ndindex(n.shape):
            for there in regions:
                left[home, stage, age] += (
                    n[home, stage, age] * mixing[stage, home, there] * S[age] * (1 - k(year, there, age))
                )
        for age in range(6):
            maturing = left[:, 0, age] * (M[age + 1] - M[age]) / (1 - M[age])
            left[:, 0, age] -= maturing
            left[:, 1, age] += maturing
        n = np.zeros_like(n)
        for home, stage, age in np.ndindex(n.shape):
            for there in regions:
                n[there, stage, min(age + 1, 6)] += left[home, stage, age] * dispersal[stage, home, there]
        for region in regions:
            mature = n[region, 1].sum()
            crowding = mature / (equilibrium[region] * capacity(year + 1, region))
            n[region, [0, 2], 0] = mature * f0 * max(1 + 0.22 * (1 - crowding**2.39), 0) * h(year + 1, region) / 2
        history.append(n)
    return np.array(history)


def impacts(region=None):
    return [
        jl.SmoothImpact(
            "s",
            "survival",
            region=region,
            magnitude=0.4,
            peak=1985.5,
            before=0.7,
            after=0.9,
            peak_ages="1-4",
            young=0.5,
            old=0.2,
        ),
        jl.KnifeEdge("p", "fecundity", magnitude=0.3, start=1978, length=6, lag=-1),
    ]


def metapopulation(sizes, effects=(), **more):
    regions = tuple(sizes) if isinstance(sizes, dict) else ()
    return jl.Model(
        TABLE, effects=effects, initial=jl.Initial(sizes, ages="1+"), density=DENSITY, regions=regions, **more
    )


def test_an_undisturbed_population_stays_at_equilibrium():
    census = metapopulation(30000).project(YEARS)
    np.testing.assert_allclose(
        census.abundance, np.broadcast_to(census.abundance[0], census.abundance.shape), rtol=1e-10
    )
    assert census.total(0)[-1] / census.total(stage="mature")[-1] == pytest.approx(0.631, abs=5e-4)


@pytest.mark.slow
def test_trajectories_equal_the_appendix_with_dispersal_and_mixing():
    movement = [
        jl.Movement({"a": {"b": 0.05, "c": 0.02}, "c": {"a": 0.1}}),
        jl.Movement({"b": {"a": 0.03}}, stage="male"),
        jl.Movement({"b": {"a": 0.3}, "a": {"c": 0.2}}, kind="mixing", stage="immature"),
    ]
    room = jl.KnifeEdge("k", "capacity", region="b", magnitude=0.25, start=1970, length=20, lag=-1)
    model = metapopulation({"a": 30000, "b": 10000, "c": 5000}, [*impacts("a"), room], movement=movement)
    dispersal, mixing = np.array([[[0.93, 0.05, 0.02], [0, 1, 0], [0.1, 0, 0.9]]] * 3), np.array([np.eye(3)] * 3)
    dispersal[2, 1], mixing[0] = [0.03, 0.97, 0], [[0.8, 0, 0.2], [0.3, 0.7, 0], [0, 0, 1]]

    def k(year, region, age):
        shape = np.exp(np.log(0.7 if year < 1985.5 else 0.9) * (year - 1985.5) ** 2 / 4)
        return (region == 0) * 0.4 * shape * (0.5 if age == 0 else 1 if age <= 4 else 0.2)

    births = lambda year, _: 0.7 if 1978 <= year < 1984 else 1  # noqa: E731
    capacity = lambda year, region: 0.75 if region == 1 and 1970 <= year < 1990 else 1  # noqa: E731
    expected = appendix([30000, 10000, 5000], k, births, capacity, dispersal, mixing)
    np.testing.assert_allclose(model.project(YEARS).abundance, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_without_movement_regions_equal_separate_runs():
    together = metapopulation({"a": 30000, "b": 4000}, impacts()).project(YEARS).abundance
    for i, size in enumerate((30000, 4000)):
        np.testing.assert_allclose(
            together[:, i], metapopulation(size, impacts()).project(YEARS).abundance[:, 0], rtol=1e-12
        )


@pytest.mark.slow
def test_weighting_females_by_maturity_equals_the_full_model():
    density = jl.DensityDependence(resilience=0.22, compensation=2.39, counted_weights=M)
    table = jl.Calibrated(jl.LifeTable(S, M, plus_group=True), by="fecundity")
    lean = jl.Model(table, effects=impacts(), initial=jl.Initial(15000, ages="1+"), density=[density]).project(YEARS)
    np.testing.assert_allclose(2 * lean.total(0), metapopulation(30000, impacts()).project(YEARS).total(0), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("random", [False, True])
def test_dispersal_conserves_animals(random):
    immortal = jl.LifeTable([1, 1], [0, 0], plus_group=True)
    moves = [jl.Movement({"a": {"b": 0.6, "c": 0.4}, "b": {"a": 0.2}})]
    start = jl.Initial({"a": 900, "b": 100, "c": 0}, structure=[0, 1])
    model = jl.Model(immortal, regions=("a", "b", "c"), movement=moves, initial=start)
    census = model.project(range(9), key=jax.random.key(0) if random else None)
    np.testing.assert_allclose(census.total(), 1000)
    assert census.total(region="c")[-1] > 300


@pytest.mark.slow
def test_stochastic_runs_have_the_binomial_mean_and_variance():
    table = jl.LifeTable([0.6, 0.8], [0, 0.3], plus_group=True, male_survival=[0.5, 0.7])
    model = jl.Model(table, initial=jl.Initial(400, structure=[[0, 1], [0, 1]]))
    keys = jax.random.split(jax.random.key(0), 20000)
    runs = np.asarray(jax.vmap(lambda key: model.project([0, 1], key=key).abundance[1, 0])(keys))
    chances = np.array([[0.8 * 0.3, 0.8], [0.8 * 0.3, 0.7]])
    assert (runs % 1 == 0).all()
    np.testing.assert_allclose(runs.mean(axis=0), 200 * chances, rtol=0.005)
    np.testing.assert_allclose(runs.var(axis=0), 200 * chances * (1 - chances), rtol=0.04)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            {"movement": [jl.Movement({"a": {"b": 0.7}}), jl.Movement({"a": {"b": 0.4}}, ages=2)]},
            "dispersal from a add to 1.1",
        ),
        ({"movement": [jl.Movement({"a": {"z": 0.1}})]}, "Unknown region in dispersal: 'z'"),
        ({"effects": impacts("z")}, "Unknown region in s: 'z'"),
    ],
)
def test_impossible_movement_and_unknown_regions_are_named(more, message):
    with pytest.raises(jl.InputError, match=message):
        metapopulation({"a": 1, "b": 1}, **more)


@pytest.mark.slow
def test_the_scenario_and_its_parameters_are_recovered_from_all_four_likelihoods():
    curve = jl.Logistic(1.0, jl.Parameter(2.0, name="a50", lower=0, upper=6))
    observations = [
        jl.Count("pups", ages=0, error=jl.Normal()),
        jl.Count("nonpups", ages="1+", stage="female", scale=jl.Parameter(0.7), availability=curve, error=jl.Normal()),
        jl.Rate("tagged", ages="0-5", cohort=True),
        jl.Composition("ages", ages="3+", stage="female", availability=curve, error=jl.Multinomial(100)),
    ]
    start = jl.Parameter(lower=1975, upper=1990)
    scenarios = {
        "knife edge on survival": jl.KnifeEdge("hit", "survival", start=start, peak_ages="1-4"),
        "smooth on pregnancy": jl.SmoothImpact("hit", "fecundity", lag=-1),
    }
    models = {
        name: metapopulation(jl.Parameter(30000.0), [effect], observations=observations, first_year=1970)
        for name, effect in scenarios.items()
    }
    values = {"hit_magnitude": 0.3, "hit_young": 0.5, "hit_old": 0.3, "hit_start": 1982, "hit_length": 8}
    truth, years = models["knife edge on survival"].with_values(values), np.arange(1975, 2002)
    surveys = {"pups": years, "nonpups": years, "tagged": [1980, 1987, 1988], "ages": [1985]}
    blank = {"pups": years, "nonpups": years, "tagged": [1, 1, 1], "ages": [[1, 1, 1, 1]]}
    data = truth.simulate(jl.Counts(surveys, blank, sd={"pups": 60, "nonpups": 60, "tagged": 0.01}), jax.random.key(1))

    grid = jl.grid(models, data, starts=2)
    fit = grid.best
    assert (fit.model.name, fit.k, fit.n) == ("knife edge on survival", 8, 60)
    assert grid.delta()[1] > 20
    assert (fit.parameters["hit_start"], fit.parameters["hit_length"]) == (1982, 8)
    assert fit.model.log_likelihood(data) == pytest.approx(-fit.nll)
    assert jl.jitter(fit, starts=16).table().nll[0] == pytest.approx(fit.nll)
    errors = np.abs(fit.estimate - [truth.parameters[name] for name in fit.names]) / fit.se
    assert np.all(errors[~fit.searched] < 4)
