"""The solver's round, for each kind of model, as native code and by XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy

import jaxleslie as jl
from jaxleslie._estimation import conclusion, confirmation
from jaxleslie._estimation.examination import examine
from jaxleslie._estimation.preparation import prepare
from jaxleslie._solve import scales
from jaxleslie._solve.devices import Kernel, LaneKernel
from jaxleslie._solve.rounds import Settings, kernel_for, new_lanes


@pytest.fixture(autouse=True)
def native(monkeypatch):
    monkeypatch.setenv("JAXLESLIE_COMPILER", "llvm")


@pytest.mark.slow
@pytest.mark.parametrize("example", ["holmes", "fay_punt", "harbor_seal", "ringing"])
def test_both_compilers_take_the_same_steps(example):
    task = prepare(*jl.load(example)).in_common()
    problem, size = task.objective, len(task.start)
    packed, state = new_lanes(problem, 3, size)
    state.lower[:], state.upper[:] = (scales.to_solver(problem, own) for own in task.held(task.start))
    state.x[:] = state.trial[:] = scales.to_solver(problem, task.start)
    state.damping[:] = 0.1, 1, 10
    kernel, inputs = kernel_for(problem, size, 8), np.tile(task.inputs, (3, 1))
    for fresh in (True, False):
        lanes, settings = (packed, inputs), (np.array(Settings(fresh, 2, 0.0, 500)),)
        packed = kernel.program(lanes, settings)(*lanes, *settings)
        np.testing.assert_allclose(packed, Kernel.chunk(kernel, 3, lanes, settings), rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_a_part_that_only_xla_can_compile_is_fitted_all_the_same(small):
    class Sorted(jl.Count):
        def measure(self, census):
            return jnp.sort((census.abundance * self.mask(census.axes)).ravel()).sum()

    first, *others = toy.model().observations
    model = toy.model(observations=[Sorted(first.name, ages=first.ages, scale=first.scale), *others])
    found, task = jl.fit(model, toy.counts()), prepare(model, toy.counts()).in_common()
    assert list(kernel_for(task.objective, len(task.start), task.effort().block)._programs.values()) == [None]
    np.testing.assert_allclose(found.estimate, small.estimate, rtol=1e-6)


def test_the_variable_chooses_the_compiler(monkeypatch):
    lanes = (np.arange(6.0).reshape(3, 2),)
    for compiler, has_program in (("llvm", True), ("xla", False)):
        monkeypatch.setenv("JAXLESLIE_COMPILER", compiler)
        kernel = LaneKernel(lambda x: 2 * x, batched=1)
        with jax.enable_x64(False):
            assert (kernel.map(2, lanes[0] + 1e-12) == 2 * (lanes[0] + 1e-12)).all()
        assert (kernel.program(lanes, ()) is not None) == has_program
    monkeypatch.setenv("JAXLESLIE_COMPILER", "gcc")
    with pytest.raises(jl.InputError, match="JAXLESLIE_COMPILER"):
        LaneKernel(lambda x: x, batched=1).map(2, *lanes)


def test_a_fit_is_refused_if_xla_finds_another_likelihood(monkeypatch):
    def miscompiled(task, x):
        (value, *derivatives), mode = examine(task, x)
        return (value + 0.01, *derivatives), mode

    monkeypatch.setattr(confirmation, "_confirmed", set())
    monkeypatch.setattr(conclusion, "examine", miscompiled)
    with pytest.raises(RuntimeError, match="JAXLESLIE_COMPILER=xla"):
        jl.fit(toy.model(), toy.counts())
