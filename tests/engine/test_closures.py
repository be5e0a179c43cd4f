"""A verb computes what its arguments mean now, and compiles only for a new program."""

import collections
import contextlib
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._engine.compiled import reading_once

from ..assertions import close
from ..counting import compilations

YS = np.array([1.0, 2.0])
SCALE = 1.0


def model(R=1.0, h=None):
    sensor = kx.LinearSensor(1, R) if h is None else kx.Sensor(h, R)
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor)


def exact(r, h=1.0):
    cov = h**2 * jnp.array([[1.0, 1.0], [1.0, 2.0]]) + r * jnp.eye(2)
    return jax.scipy.stats.multivariate_normal.logpdf(YS, jnp.zeros(2), cov)


class ReadsGlobal(eqx.Module):
    def __call__(self, step):
        return SCALE


class Holds(eqx.Module):
    function: object

    def __call__(self, step):
        return self.function(step)


class Plain:
    __hash__ = None
    r = 1.0

    def __call__(self, step):
        return self.r


def test_whatever_a_function_reads_is_read_anew(monkeypatch):
    entries, holder, array, plain = {"r": 1.0}, types.SimpleNamespace(r=1.0), np.ones(1), Plain()
    noises = [
        lambda step: entries["r"],
        lambda step: holder.r,
        lambda step: array,
        lambda step: jnp.asarray(array) * step.dt**0,
        lambda step: SCALE,
        ReadsGlobal(),
        Holds(lambda step: entries["r"]),
        plain,
        plain.__call__,
    ]
    models = [model(noise) for noise in noises]
    for each in models:
        close(kx.log_likelihood(each, YS), exact(1.0))
    entries["r"] = holder.r = array[0] = plain.r = 100.0
    monkeypatch.setitem(globals(), "SCALE", 100.0)
    expected = exact(100.0)
    with compilations() as made:
        for each in models:
            close(kx.log_likelihood(each, YS), expected)
    assert not made


def test_a_gradient_reaches_a_closed_over_value_after_a_plain_call():
    p = {"r": 1.0}
    fixed = model(lambda step: p["r"])

    def log_likelihood(r):
        p["r"] = r
        return kx.log_likelihood(fixed, YS)

    close(log_likelihood(1.0), -3.342596, 1e-6)
    close(jax.grad(log_likelihood)(1.0), -0.3)
    close(jax.vmap(log_likelihood)(jnp.array([2.0, 3.0])), [exact(2.0), exact(3.0)])
    close(log_likelihood(100.0), -6.482242, 1e-6)


def test_new_functions_compile_nothing_and_are_not_kept():
    def run(c):
        def h(x, step):
            return jax.nn.relu(c * x + 50) - 50

        return kx.log_likelihood(model(h=h), YS), weakref.ref(h)

    run(1.0)
    with compilations() as made:
        results = [run(c) for c in np.linspace(2, 3, 20).tolist()]
    assert not made
    close(results[-1][0], exact(1.0, 3.0))
    gc.collect()
    assert not any(reference() for _, reference in results[:-1])


def test_a_change_of_program_is_followed():
    p = {"power": 1, "slope": 1.0}

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], p["slope"] * dx[0]))
    belief = kx.Gaussian(2.0, 1.0)

    def f(x):
        return jax.lax.cond(x[0] > 0, lambda: same(x) ** p["power"], lambda: x)

    for change, slope in ({}, 1), ({"power": 3}, 12), ({"slope": 0.5}, 6):
        p.update(change)
        close(kx.transform(f, belief).slope, slope)


def test_functions_whose_results_differ_in_type_can_take_turns():
    traces = collections.Counter()

    def noise(name, value):
        return lambda step: traces.update([name]) or value

    models = {2.0: model(noise("scalar", 2.0)), 3.0: model(noise("matrix", np.array([[3.0]])))}
    expected = {r: exact(r) for r in models}
    for each in models.values():
        kx.log_likelihood(each, YS)
    traces.clear()
    with compilations() as made:
        for r, each in models.items():
            close(kx.log_likelihood(each, YS), expected[r])
    assert not made
    assert traces == {"scalar": 1, "matrix": 1}  # Each is read, and neither is surveyed again.


def test_a_callback_is_neither_confused_with_another_nor_compiled_again():
    def calling(c):
        return lambda step: jax.pure_callback(lambda: np.float64(c), step.dt)

    first, second = model(calling(2.0)), model(calling(3.0))
    close(kx.log_likelihood(first, YS), expected := exact(2.0))
    close(kx.log_likelihood(second, YS), exact(3.0))
    with compilations() as made:
        close(kx.log_likelihood(first, YS), expected)
    assert not made


def test_a_live_update_follows_its_sensor():
    p = {"h": 1.0}
    fixed = model(h=lambda x, step: p["h"] * x)
    for p["h"] in 1.0, 3.0:
        close(kx.update(fixed, fixed.prior, 1.0)[0].mean, p["h"] / (p["h"] ** 2 + 1))


@pytest.mark.thorough
def test_fit_follows_its_builder_and_the_functions_that_it_builds():
    p = {"gain": 1.0, "centre": 0.0}

    def build(params):
        return model(h=lambda x, step: 0 * x + p["gain"] * params)

    def log_prior(params):
        return -((params - p["centre"]) ** 2) / 2

    def best():
        return kx.fit(build, YS, params=kx.learn.free(0.0), log_prior=log_prior).params

    close(jax.tree.leaves(best())[0], 1.0, 1e-5)
    p.update(gain=2.0, centre=0.5)
    close(jax.tree.leaves(best())[0], 6.5 / 9, 1e-5)


@pytest.mark.parametrize(("context", "reads"), [(contextlib.nullcontext, 3), (reading_once, 1)])
def test_a_loop_may_read_its_functions_once(context, reads):
    calls = collections.deque()
    fixed = model(lambda step: calls.append(0) or 1.0)
    kx.log_likelihood(fixed, YS)
    calls.clear()
    with context():
        for _ in range(3):
            kx.log_likelihood(fixed, YS)
    assert len(calls) == reads
