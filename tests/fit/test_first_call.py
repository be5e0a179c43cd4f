"""A first call compiles its own programs, and no single operations around them."""

import jax
import jax.numpy as jnp
import pytest

import kalmax as kx

from ..counting import compilations


@pytest.fixture(autouse=True)
def _nothing_compiled():
    jax.clear_caches()


def test_a_first_fit_compiles_only_its_objective_and_the_slopes_of_its_markers():
    with compilations() as made:
        dynamics = kx.LinearDynamics(1, kx.learn.positive(1e3))
        sensor = kx.LinearSensor(1, kx.learn.positive(1e4))
        fit = kx.fit(kx.Model(kx.Information.flat(1), dynamics, sensor), kx.models.nile()[1])
    assert made == ["jit(_evaluate)", "jit(_jacobians)"]
    with compilations() as made:  # The test of the innovations waits for the report.
        assert "Fit converged" in str(fit) and "pass the long-run test" in str(fit)
    assert made == ["jit(_survey)"]
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(fit))


def test_beliefs_and_markers_are_made_without_compiling():
    with compilations() as made:
        beliefs = kx.Gaussian(0, 1), kx.Gaussian([0, 1], [4, 9]), kx.Information([8, 0], [4, 0])
        kinds = kx.learn.diagonal, kx.learn.positive, kx.learn.scale, kx.learn.free
        values = kx.learn.resolve([kind([1, 2]) for kind in kinds])
        markers = kx.learn.covariance([1, 2]), kx.learn.covariance([[2, 1], [1, 2]])
    assert not made
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves((beliefs, values, markers)))


def test_a_simulation_and_a_study_compile_only_their_own_programs():
    key = jax.random.key(0)
    with compilations() as made:
        dynamics = kx.Dynamics(lambda x, step: jnp.sin(x), 0.1)
        model = kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 1))
        kx.simulate(key, model, steps=3)
        assert "4 trials" in str(kx.monte_carlo(key, model, trials=4, steps=3))
    assert made == ["jit(run_simulation)", "jit(_round)", "jit(_study)"]
