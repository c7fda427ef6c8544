"""Model files alone, on third-party data, against SciPy fits of NumPy loops."""

import shutil

import numpy as np
import pandas as pd
import pytest
import toy
from scipy import optimize, stats

import jaxleslie as jl


def fitted(name, public, folder):
    for path in (toy.ROOT / "experiments" / "other_species" / f"{name}.toml", *public.glob(f"{name}_*.csv")):
        shutil.copy(path, folder)
    return jl.fit(*jl.load(folder / f"{name}.toml"))


def agree(fit, nll, start):
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 4000}
    found = optimize.minimize(lambda x: nll(*x * start), np.ones(len(start)), method="Nelder-Mead", options=options)
    print(fit, "SciPy:", found.fun, found.x * start)
    assert fit.sound
    np.testing.assert_allclose([fit.nll, *fit.estimate], [found.fun, *found.x * start], rtol=1e-5)


@pytest.mark.slow
def test_harp_seals(public, tmp_path):
    inputs, surveys = (
        pd.read_csv(public / f"harp_seal_east_{name}.csv", index_col="year") for name in ("inputs", "pups")
    )
    births = np.pad(inputs.filter(like="mature").mul(inputs.fecundity / 2, axis=0), ((0, 0), (1, 0)))
    catches = inputs[["catch_pups", "catch_1plus"]].to_numpy() / 2

    def nll(young, old, size):
        survival = np.array([young, *[old] * 20])
        numbers = toy.dominant(toy.leslie(survival, births[0], True))[1]
        numbers, pups = numbers * size / numbers[1:].sum(), {}
        for i, year in enumerate(range(1946, 2014)):
            pups[year] = 2 * numbers[0]
            left = survival * np.append(
                numbers[0] - catches[i, 0], numbers[1:] * (1 - catches[i, 1] / numbers[1:].sum())
            )
            numbers = np.concatenate([[0], left[:-2], [left[-2:].sum()]])
            numbers[0] = births[i + 1] @ numbers
        seen = stats.norm([pups[year] for year in surveys.index], surveys.cv * surveys.pups).logpdf(surveys.pups)
        return -seen.sum() - stats.norm([0.76, 0.91], [0.1, 0.05]).logpdf([young, old]).sum()

    agree(fitted("harp_seal", public, tmp_path), nll, np.array([0.75, 0.88, 1e6]))


@pytest.mark.slow
def test_wildebeest(public, tmp_path):
    data = pd.read_csv(public / "wildebeest_serengeti.csv", index_col="year").loc[1961:]
    seen = data.dropna()

    def nll(slope, intercept, size):
        numbers, totals = size * toy.dominant(np.array([[0, 0.24], [0.9, 0.9]]))[1], {}
        for year, rain, catch in zip(data.index, data.rain, data.Catch, strict=True):
            totals[year] = numbers.sum()
            survival = 1 / (1 + np.exp(-(np.log(9) + intercept + slope * rain)))
            numbers = np.array([0.24 * numbers[1], (numbers.sum() - catch) * survival])
        return -stats.norm([totals[year] for year in seen.index], seen.sehat).logpdf(seen.Nhat).sum()

    agree(fitted("wildebeest", public, tmp_path), nll, np.array([0.3, -0.5, 0.3]))
