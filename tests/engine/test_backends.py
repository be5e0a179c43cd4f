"""Native kernels and XLA give the same answers, draws, causes of failure and failing rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from benchmarks import kernel_models

from .. import awkward, judge
from ..assertions import close

OPTIMISE = True  # Round-off depends on it.


def on_both(function, *arguments):
    answers = []
    for backend in "native", "xla":
        with kx.backend(backend):
            answers.append(jax.device_get(function(*arguments)))
    return answers


def failure(status):
    return np.stack([status.code, np.where(status.ok, -1, status.row)], axis=-1).tolist()


@pytest.mark.thorough_except("plain-slope-covariance-float64")
@pytest.mark.parametrize(
    ("prior", "what", "form", "dtype"),
    [
        ("plain", "slope", "covariance", np.float64),
        ("plain", "smoothed", "covariance", np.float64),
        ("plain", "smoothed", "sqrt", np.float32),
        ("flat", "filtered", "information", np.float64),
    ],
)
def test_awkward_models_are_judged_alike(prior, what, form, dtype):
    """Each is right on both back ends, or else fails on both, at one row and for one cause."""
    seeds, failed = range(20 if what == "slope" else 100), 0
    for seed in seeds:
        verdicts = on_both(judge.verdict, seed, prior, what, form, dtype)
        assert verdicts[0] == verdicts[1] and not verdicts[0].startswith("wrong"), seed
        case = judge.cast(awkward.generate(seed, prior), dtype)
        (_, ours), (_, theirs) = on_both(judge.run, case, what, form, prior == "flat", False, False)
        assert failure(ours) == failure(theirs), seed
        failed += not ours.ok
    assert failed < len(seeds) / 2


@pytest.mark.thorough_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "UKF", "sqrt", "ud"])
def test_a_zero_that_is_folded_away_hides_no_failure(name):
    """The second state reaches the reading and the first state only through structural zeros."""
    method = getattr(kx, name)() if name.isupper() else kx.EKF(form=name)

    def status(u):
        def move(x, step):
            return jnp.array([0.9 * x[0], step.u[0] * x[1] + step.u[1]])

        def read(x, step):
            return x[:1] * step.u[2] + 0.0 * jnp.log(step.u[3])

        dynamics = kx.Dynamics(move, lambda step: jnp.array([1.0, step.u[4]]))
        sensor = kx.Sensor(read, lambda step: step.u[5])
        model = kx.Model(kx.Gaussian([1, 1], 1), dynamics, sensor)
        return kx.filter(model, np.ones(6), method, inputs=u, throw=False).status

    spoilers = np.nan, np.inf, 1e200, -1.0, 0.0
    inputs = np.ones((6, len(spoilers), 2, 6, 6))
    for column, which in np.ndindex(inputs.shape[:2]):
        inputs[column, which, [0, 1], [2, 5], column] = spoilers[which]
    ours, theirs = on_both(jax.jit(jax.vmap(status)), inputs.reshape(-1, 6, 6))
    assert failure(ours) == failure(theirs)
    assert 20 < np.sum(~ours.ok) < len(ours.ok)


@pytest.mark.thorough_except("robot")
@pytest.mark.parametrize("name", ["robot", "attitude"])
@pytest.mark.slow
def test_a_study_draws_and_finds_the_same(name):
    case = getattr(kernel_models, name)()

    def study():
        found = kx.monte_carlo(
            jax.random.key(0), case.model(*case.noises), trials=7, **case.options(12)
        )
        return found.trial_nees, found.error_cov, found.filter_cov

    for ours, theirs in zip(*on_both(study), strict=True):
        close(ours, theirs, 1e-8, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.thorough
def test_a_small_network_has_the_same_gradient_and_hessian():
    rng = np.random.default_rng(0)
    weights, ys = (rng.normal(size=(8, 2)), rng.normal(size=(2, 8)) / 8), rng.normal(size=(5, 9, 2))

    def loss(weights, R):
        dynamics = kx.Dynamics(lambda x, step: weights[1] @ jnp.tanh(weights[0] @ x), 0.1)
        model = kx.Model(kx.Gaussian([0, 0], 1), dynamics, kx.LinearSensor(np.eye(2), R))
        return jax.vmap(lambda ys: kx.log_likelihood(model, ys))(ys).sum()

    both = jax.jit(lambda *x: (jax.grad(loss)(*x), jax.hessian(loss, 1)(*x)))
    for ours, theirs in zip(*map(jax.tree.leaves, on_both(both, weights, 1.0)), strict=True):
        close(ours, theirs, 1e-9)
