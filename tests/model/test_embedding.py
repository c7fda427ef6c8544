import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import toy

import jaxleslie as jl

TRUTH = np.array([0.9, 1.3, 1000, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 5e-3)])
def test_a_model_is_an_ordinary_pytree_in_either_precision(x64, tolerance):
    model, data = toy.model(), toy.counts()

    def likelihood(x):
        return model.with_values(dict(zip(model.parameters, x, strict=True))).log_likelihood(data)

    with jax.enable_x64(x64):
        points = jnp.asarray([TRUTH, TRUTH * 1.01])
        values = jax.jit(jax.vmap(likelihood))(points)
        forward, hessian = jax.jit(jax.jacfwd(likelihood))(points[1]), jax.jit(jax.hessian(likelihood))(points[1])
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), model, model.with_values({"initial_size": 2000}))
        totals = jax.vmap(lambda own: own.project(toy.YEARS).total())(stacked)
    assert {own.dtype for own in (values, forward, hessian, totals)} == {np.dtype("float64" if x64 else "float32")}
    np.testing.assert_allclose(values[0], -toy.nll(data, *TRUTH), rtol=tolerance)
    slopes = lambda x: toy.differences(lambda y: -toy.nll(data, *y), x)  # noqa: E731
    np.testing.assert_allclose(forward, slopes(TRUTH * 1.01), rtol=tolerance)
    np.testing.assert_allclose(hessian, toy.differences(slopes, TRUTH * 1.01, 1e-5), rtol=1e-2)
    np.testing.assert_allclose(totals[1], toy.path(2000, change=2100).sum(axis=1), rtol=tolerance)


@pytest.mark.slow
def test_a_users_own_loop_moves_only_free_parameters_within_bounds():
    model, data = toy.model().set("q", 0.5, fixed=True).set("birth", upper=1.1), toy.counts()
    optimizer = jl.constrain(optax.adam(0.02))

    @jax.jit
    def step(model, state):
        updates, state = optimizer.update(jax.grad(lambda m: -m.log_likelihood(data))(model), state, model)
        return optax.apply_updates(model, updates), state

    trained, state = model, optimizer.init(model)
    for _ in range(300):
        trained, state = step(trained, state)
    assert trained.log_likelihood(data) > model.log_likelihood(data) + 20
    assert (trained.parameters["birth[2012]"], trained.parameters["q"]) == (pytest.approx(1.1), 0.5)
    np.testing.assert_array_equal(trained.life_table.survival, toy.SURVIVAL)
    np.testing.assert_array_equal(trained.effects[0].breakpoints, [2012])


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.adam(optax.cosine_decay_schedule(0.02, 3000)), optax.lbfgs()], ids=["adam", "lbfgs"]
)
def test_fit_takes_an_optax_optimiser(small, optimizer):
    fit = jl.fit(toy.model(), toy.counts(), optimizer=optimizer, iterations=3000)
    assert fit.converged
    np.testing.assert_allclose(fit.estimate, small.estimate, rtol=1e-4)


def test_an_unfinished_training_run_is_not_called_converged():
    assert not jl.fit(toy.model(), toy.counts(), optimizer=optax.sgd(1e-9), iterations=3).converged


@pytest.mark.slow
def test_an_equinox_module_equals_the_same_linear_predictor_and_can_be_saved(tmp_path):
    weather = {"rain": np.sin(toy.YEARS), "ice": np.cos(toy.YEARS)}
    network = eqx.nn.MLP(2, "scalar", 1, 0, activation=jax.nn.tanh, use_final_bias=False, key=jax.random.key(0))
    options = {"rule": "logit", "years": toy.YEARS, "data": weather}
    modular = toy.model(effects=[jl.Covariates("w", "survival", module=network, **options)], breakpoints=[])
    linear = modular.replace(effects=[jl.Covariates("w", "survival", slopes=network.layers[0].weight[0], **options)])
    assert len(modular.parameters) == 4
    jl.save(modular, tmp_path / "model.npz")
    assert jl.restore(tmp_path / "model.npz").log_likelihood(toy.counts()) == pytest.approx(
        linear.log_likelihood(toy.counts())
    )


@pytest.mark.slow
@pytest.mark.parametrize("survival", [0.9, 1.2], ids=["inside", "on a bound"])
def test_gradients_through_a_fit_equal_finite_differences_of_refits(survival):
    data = toy.counts(survival=survival)

    def inputs(x):
        table = jl.LifeTable(toy.SURVIVAL + (x[0] - 0.9) * np.array([0, 0, 1, 0]), toy.FECUNDITY, plus_group=True)
        return table, data.with_values({"young": data["young"].values + x[1] * (toy.YEARS == 2020)})

    def refitted(x):
        table, counts = inputs(x)
        return jl.fit(toy.model(life_table=table), counts).estimate

    fit = jl.fit(toy.model(), data)
    assert fit.at_bound == (("survival[2012]",) if survival > 1 else ())
    expected = toy.differences(refitted, [0.9, 0], 1e-4)
    influence = fit.influence().query("series == 'young' and year == 2020")
    np.testing.assert_allclose(influence.derivative, expected[:, 1], rtol=1e-4, atol=1e-12)
    carried = fit.propagate({"survival": [0, 0, 0.01, 0]})
    np.testing.assert_allclose(carried.se_table, 0.01 * np.abs(expected[:, 0]), rtol=1e-4)
    np.testing.assert_allclose(carried.se, np.hypot(fit.se, carried.se_table))
