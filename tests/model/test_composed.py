"""Random models composed of all the parts, and what must hold between any of them.

To add a part, add it to the list of its kind. JAXLESLIE_COMPOSED sets how many models are drawn (a quarter of them
are fitted), and JAXLESLIE_COMPOSED_FIRST the first seed. All counts are simulated.
"""

import contextlib
import itertools
import os

import jax
import numpy as np
import pytest

import jaxleslie as jl

pytestmark = pytest.mark.slow
FIRST = int(os.environ.get("JAXLESLIE_COMPOSED_FIRST", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("JAXLESLIE_COMPOSED", 4)))
AGES, YEARS = 4, np.arange(2000, 2014)


class Draw:
    """One seed's life table and regions, and random choices that suit them."""

    def __init__(self, seed):
        self.rng, self.numbers = np.random.default_rng(seed), itertools.count()
        self.table = self.pick(TABLES)(self)
        self.regions = self.pick([(), (), ("north", "south")])
        self.axes = jl.Model(self.table, regions=self.regions).axes

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def some(self, parts, least, most):
        chosen = self.rng.choice(len(parts), self.rng.integers(least, most + 1), replace=False)
        return [part for i in chosen if (part := parts[i](self, f"part{next(self.numbers)}"))]

    def survival(self):
        return self.rng.uniform([0.5, 0.7, 0.7, 0.4], [0.7, 0.85, 0.85, 0.6])

    def group(self, *ages):
        return {
            "ages": self.pick(ages or [None, "1+", "0-1", "2+"]),
            "stage": self.pick([None, *self.axes.stages]),
            "region": self.pick([None, *self.regions]),
        }

    def target(self):
        """A rate and the animals whose rate it is."""
        rate = self.pick(["survival", "survival", "fecundity", *["linked"] * self.table.form.linked])
        return {"rate": rate} | (self.group() if rate == "survival" else {"region": self.pick([None, *self.regions])})

    def error(self):
        sd = self.pick([None, 0.1, jl.Parameter()])
        return self.pick([jl.LogNormal(sd), jl.LogNormal(sd), jl.Poisson(), jl.NegativeBinomial(50.0)])


def columns(d):
    return jl.LifeTable(
        d.pick([d.survival(), [jl.Parameter(0.6), *d.survival()[1:]], jl.Siler(0.3, 1.0, 0.1, 0.02, 1.0)]),
        [0, *d.rng.uniform(0.6, 1, 3)],
        census=d.pick(["post", "pre"]),
        plus_group=d.pick([False, True]),
        newborn_survival=d.pick([1.0, 0.9]),
        male_survival=d.pick([None, d.survival()]),
        female_share=d.pick([0.5, 0.45]),
        maturity=d.pick([None, [0, 0.4, 0.8, 1], [0, 0.5, 0.7, 0.9]]),
    )


def linked(d):
    curve = jl.Gompertz(0.1, 0.2)
    options = {"ages": AGES, "first_pregnancy": 1, "male_survival": d.pick([None, curve]), "daughters": 1.5}
    return jl.LinkedTable(curve, jl.Logistic(2.0, 0.5), juvenile_survival=[0.7], **options)


TABLES = [columns, columns, columns, linked, lambda d: jl.Calibrated(columns(d), 1.02, by="fecundity")]
EFFECTS = [  # each settles to a constant after the surveys
    lambda d, name: jl.Steps(name, **d.target(), factor=jl.Parameter(0.85)),
    lambda d, name: jl.Steps(name, "survival", **d.group(), rule="logit", factor=jl.Parameter(-0.4), lag=-1),
    lambda d, name: jl.Steps(name, "survival", ages="0-1", rule="ramp", factor=0.9, breakpoints=[2003]),
    lambda d, name: jl.Steps(name, "fecundity", ages="2+", rule="add", factor=-0.1, breakpoints=[2008]),
    lambda d, name: jl.SmoothImpact(name, **d.target(), peak=2006, before=0.7, after=0.7),
    lambda d, name: jl.KnifeEdge(name, **d.target(), start=2004, length=3),
    lambda d, name: jl.Known(name, "survival", **d.group(), years=[2002, 2009], data=0.55, hold=True),
    lambda d, name: jl.Covariates(name, **d.target(), years=YEARS, data=np.sin(YEARS), slopes=jl.Parameter(0.05)),
    lambda d, name: jl.Deviations(name, **d.target(), rule="logit", sd=0.1, rho=d.pick([0.0, 0.5])),
    lambda d, name: jl.Level(name, "harvest", **d.group("1+", "2+"), value=0.1),
]
FLOWS = [
    lambda d, name: jl.Removals(name, **d.group("1+", "2+"), years=YEARS[2:9], data=10.0),
    lambda d, name: jl.Level(name, "immigrants", ages=1, value=20.0),
]
DENSITY = [
    lambda d, name, rate=rate: jl.DensityDependence(
        rate,
        name=name,
        resilience=0.1,
        counted_ages=d.pick(["0+", "1+", "0-2"]),
        counted_stage=d.pick([None, "female", d.axes.stages[-1]]),
        region=d.pick([None, *d.regions]),
    )
    for rate in ("fecundity", "survival")
]
MOVEMENT = [  # alike both ways, so that equal regions stay equal
    lambda d, _, kind=kind: (
        d.regions
        and jl.Movement({"north": {"south": 0.1}, "south": {"north": 0.1}}, kind=kind, ages=d.pick([None, "1+"]))
    )
    for kind in ("dispersal", "mixing")
]
OBSERVATIONS = [
    lambda d, name: jl.Count(name, **d.group("1+", "2+"), scale=None, error=d.error()),
    lambda d, name: jl.Count(name, availability=jl.Logistic(1.0, 1.0), error=d.error()),
    lambda d, name: jl.Ratio(name, ages=1, other_ages="2+", error=jl.Normal(0.02)),
    lambda d, name: jl.Composition(name, ages="1+", error=jl.Multinomial(100)),
    lambda d, name: jl.Rate(name, **d.group("1-2"), cohort=d.pick([False, True]), error=jl.Normal(0.02)),
    lambda d, name: jl.Rate(name, ages=2, rate="fecundity", error=jl.Normal(0.02)),
    lambda d, name: jl.Broods(name, ages="2+"),
    lambda d, name: jl.Fates(name, ages="1+", fates=("died", "survived")),
]
OPTIONS = [
    lambda d: {},
    lambda d: {"first_year": 1998},
    lambda d: {"initial": jl.Initial(jl.Parameter(3000.0), ages="1+", structure=[4, 3, 2, 1])},
    lambda d: {"terms": [jl.Penalty("outside", of="total_scale", mean=1, sd=0.1)]},
    lambda d: {"likelihood": "kalman"},
    lambda d: {"likelihood": "kalman", "demographic": True},
]
ENTRY_POINTS = [
    lambda fit: fit.rates(method="adjusted"),
    lambda fit: fit.rates(by_age=True),
    lambda fit: fit.predictions(method="adjusted"),
    lambda fit: fit.residuals(),
    lambda fit: fit.periods(region=fit.model.axes.regions[0] or None),
    lambda fit: fit.contributions([2000, 2010], region=fit.model.axes.regions[0] or None),
    lambda fit: fit.influence(),
    lambda fit: fit.confint(fit.names[0], method="profile"),
    lambda fit: fit.confint(method="bootstrap", replicates=39),
    lambda fit: jl.forecast(fit, 3, draws=16, demographic=True),
    lambda fit: jl.retrospective(fit, peels=2),
    lambda fit: jl.breakpoint_test(fit, 2006, noise=True, replicates=19),
    lambda fit: jl.grid(fit.model, fit.counts, breakpoints=[[2005, 2006]], starts=1),
    lambda fit: jl.sample(fit.model, fit.counts, method="sir", draws=16, proposals=1000).predictions(),
    lambda fit: jl.changes(fit.model, fit.counts),
]


def with_effects(d, **parts):
    effects = [*d.some(EFFECTS, 1, 3), *parts.pop("effects", ())]
    stepped = any(isinstance(effect, jl.Steps) and effect.follows_model for effect in effects)
    return jl.Model(d.table, effects=effects, regions=d.regions, breakpoints=[2006] * stepped, **parts)


def whole(seed):
    """A model with parts of every kind, and counts simulated from it."""
    d = Draw(seed)
    total = jl.Count("total", ages="1+", scale=jl.Parameter(1.0, fixed=True), error=jl.LogNormal(0.05))
    parts = {"initial": jl.Initial(jl.Parameter(3000.0)), "density": d.some(DENSITY, 0, 1)}
    parts |= {"effects": d.some(FLOWS, 0, 1), "movement": d.some(MOVEMENT, 0, 2)}
    parts |= d.pick(OPTIONS)(d)
    model = with_effects(d, observations=[total, *d.some(OBSERVATIONS, 1, 2)], **parts)
    if model.first_year and any(isinstance(effect, jl.Covariates) for effect in model.effects):
        model = model.replace(first_year=None)
    years = {part.name: YEARS[1:-2:2] for part in model.observations} | {"total": YEARS}
    blank = {part.name: np.ones((len(years[part.name]), *part.categories(d.axes))) for part in model.observations}
    sampled = [part.name for part in model.observations if isinstance(part, jl.Broods | jl.Fates)]
    blank |= {name: 20 * blank[name] for name in sampled}
    sizes = {name: np.full(len(years[name]), 40) for name in sampled}
    counts = jl.Counts(years, blank, sample_size=sizes)
    noisy = {  # a concentrated sd is simulated from the residuals, so these must be of a fair size
        name: np.ceil(own * 1.05) if name not in sampled and np.min(own) > 2 else blank[name]
        for name, own in model.predict(counts).items()
    }
    simulated = model.simulate(counts.with_values(noisy), jax.random.key(seed))
    return model, jl.Counts(
        years, {name: np.asarray(own.values) for name, own in simulated.series.items()}, sample_size=sizes
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_growth_rate_is_that_of_a_long_projection(seed):
    d = Draw(seed)
    model, region = with_effects(d), d.pick(d.regions or [None])
    females = model.project([2000, 2799, 2800]).total(stage="female", region=region)
    assert model.growth_rate(2799, region) == pytest.approx(float(females[2] / females[1]), rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_stationary_population_stays_at_its_capacity(seed):
    d = Draw(seed)
    table, parts = jl.Calibrated(d.table, 1.0, by="fecundity"), {"density": d.some(DENSITY, 1, 2)}
    model = jl.Model(table, regions=d.regions, movement=d.some(MOVEMENT, 0, 2), initial=jl.Initial(700.0), **parts)
    first, last = np.asarray(model.project([2000, 2100]).abundance)
    assert first.sum(axis=(1, 2)) == pytest.approx(700)
    assert last == pytest.approx(first, abs=1e-6)


def restored(thing, folder):
    jl.save(thing, folder / "saved.npz", overwrite=True)
    return jl.restore(folder / "saved.npz")


@pytest.mark.parametrize("seed", SEEDS[::4])
def test_every_entry_point_runs_or_refuses_and_saving_changes_nothing(seed, tmp_path):
    model, counts = whole(seed)
    with contextlib.suppress(jl.InputError):
        value = model.log_likelihood(counts)
        assert np.isfinite(value)
        assert restored(model, tmp_path).log_likelihood(restored(counts, tmp_path)) == value

    fit = jl.fit(model, counts, starts=2)
    again = restored(fit, tmp_path)
    assert repr(again) == repr(fit)
    for i in np.random.default_rng(seed).choice(len(ENTRY_POINTS), 3, replace=False):
        with contextlib.suppress(jl.InputError):
            assert str(ENTRY_POINTS[i](again))


@pytest.mark.parametrize("seed", SEEDS)
def test_stages_meet_effects_regions_and_saving(seed, tmp_path):
    d = Draw(seed)
    moves = d.rng.dirichlet(np.ones(4), 3).T[:3]
    table = jl.StageTable(moves, np.outer([1, 0, 0], d.rng.uniform(0, 2, 3)), stages=["a", "b", "c"])
    effects = [
        jl.Steps("step", d.pick(["survival", "fecundity"]), stage=d.pick([None, "b"]), factor=0.8, breakpoints=[2003]),
        jl.Level("hunt", "harvest", stage=d.pick([None, "c"]), value=0.1),
    ]
    model = restored(jl.Model(table, effects=effects, regions=d.regions), tmp_path)
    totals = model.project([2000, 2199, 2200]).total()
    assert model.growth_rate(2199, d.pick(d.regions or [None])) == pytest.approx(float(totals[2] / totals[1]), rel=1e-6)
