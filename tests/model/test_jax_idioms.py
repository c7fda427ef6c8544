"""Ordinary uses of JAX, Equinox and optax on a model."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import toy

import jaxleslie as jl


def test_parameters_keep_their_names_under_a_leading_axis():
    model, births = toy.model(breakpoints=[2005, 2012]), np.array([0.7, 0.8, 0.9])
    batch = jax.vmap(lambda x: model.with_values({"birth[2012]": x}))(births)
    assert list(batch.parameters) == list(model.parameters)
    assert batch.parameters["birth[2012]"] == pytest.approx(births)
    assert batch.parameters["initial_size"] == pytest.approx([1000] * 3)
    for misuse in (lambda: batch.project([2000]), lambda: batch.with_values({"q": 1})):
        with pytest.raises(jl.InputError, match=r"batch of models.*vmap"):
            misuse()


def test_a_jacobian_is_read_by_name_even_where_it_is_square():
    model = jl.Model(jl.LifeTable(jl.Parameter(toy.SURVIVAL, name="s"), toy.FECUNDITY))
    slopes = jax.jacrev(lambda m: m.life_table.rates().survival[0] ** 2)(model).parameters
    assert slopes["s[1]"] == pytest.approx([0, 1.6, 0, 0])
    assert slopes["initial_size"] == pytest.approx([0] * 4)


def test_a_python_number_can_be_put_in_a_parameter():
    assert eqx.tree_at(lambda m: m.initial.size.value, toy.model(), 1200.0).parameters["initial_size"] == 1200


def test_bound_methods_and_curves_can_be_jitted():
    data = toy.counts()
    assert jax.jit(toy.model().log_likelihood)(data) == pytest.approx(-toy.nll(data, 1, 1, 1000, 1))
    assert jax.jit(toy.table().matrix)() == pytest.approx(toy.leslie(toy.SURVIVAL, toy.FECUNDITY, True))
    assert jax.jit(jl.Logistic(1.0, 2.0))(np.array([2.0])) == pytest.approx([0.5])


def test_tables_of_known_curves_can_be_built_and_are_checked_under_jit():
    def growth(x, m0=0.1):
        return x * jl.Calibrated(jl.LifeTable(jl.Weibull(m0, 0.01, 1), [0, 1, 1]), 1.02, by="fecundity").growth_rate()

    assert jax.jit(growth)(1.0) == pytest.approx(1.02)
    with pytest.raises(jl.InputError, match="survival at age 0"):
        jax.jit(lambda x: growth(x, -0.5))(1.0)


@pytest.mark.slow
def test_the_documented_loop_of_lbfgs_reaches_the_optimum():
    model = jl.Model(toy.table(), [jl.Count("young", ages=0, error=jl.LogNormal(0.1))])
    data, solver = toy.counts(survival=1, birth=1, size=1200), jl.constrain(optax.lbfgs())

    def loss(model):
        return -model.log_likelihood(data)

    def step(carry, _):
        model, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(model, state=state)
        updates, state = solver.update(grad, state, model, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(model, updates), state), None

    trained = jax.lax.scan(step, (model, solver.init(model)), length=10)[0][0]
    right = np.exp(np.log(data["young"].values / toy.path(1, 1, 1)[:, 0]).mean())
    assert trained.parameters["initial_size"] == pytest.approx(right, rel=1e-5)
