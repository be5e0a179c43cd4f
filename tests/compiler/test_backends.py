"""Choosing a backend, falling back to XLA, and `explain`."""

import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx
from kalmax._compiler import Unsupported, backends, compile_function, graph, plan

from .programs import batch, decays, kernel_scan
from .running import agree, needs_kernels

pytestmark = needs_kernels

YS = np.array([[1.0], [2.0]])


def walk(q=1.0):
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, q), kx.LinearSensor(1, 1))


def has_kernel(function, *args):
    return "@kalmax_" in function.lower(*args).as_text()


def callback(x):
    return jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method="expand_dims")


def effect(x):
    jax.debug.callback(lambda _: None, x)
    return x


def network(x):
    weights = jnp.outer(jnp.resize(x, 600), jnp.linspace(-1, 1, 600))
    return jnp.tanh(weights @ jnp.tanh(weights[:, 0]))[:2]


def large_state(x):
    A = jnp.outer(jnp.resize(x, 70), jnp.linspace(0, 0.1, 70)) + 0.01
    return (A @ A @ A.T)[0, :2]


def long_loop(x):
    return lax.scan(lambda c, y: (c / 2 + y, None), x, jnp.sin(x[0] * jnp.arange(50)))[0]


OBSTACLES = {
    "long loop": (long_loop, "a long inner loop"),
    "callback": (callback, "callback"),
    "effect": (effect, "side effect"),
    "operation": (lambda x: lax.lgamma(2 + x * x), "the operation lgamma"),
    "type": (lambda x: jnp.exp(1j * x).real, "complex128"),
    "other keys": (lambda x: x + jax.random.uniform(jax.random.key(0, impl="rbg")), "key<rbg>"),
    "network": (network, "too large"),
    "state": (large_state, "too large"),
    "long sort": (lambda x: x * jnp.sort(jnp.sin(jnp.arange(1000.0)))[7], "too large"),
}


def looped(function, scan):
    return lambda rows: scan(lambda c, x: (function(c + x) / 2, c), jnp.zeros(2), rows)


@pytest.mark.parametrize("name", OBSTACLES)
def test_a_fallback_gives_the_same_answer_and_its_reason(name):
    function, reason = OBSTACLES[name]
    rows, f = np.random.default_rng(0).normal(size=(4, 2)), looped(function, kernel_scan)
    with kx.backend("auto"):
        agree(jax.jit(f)(rows), jax.jit(looped(function, lax.scan))(rows))
        (loop,) = kx.explain(f, rows)
    assert loop[:6] == ("random", 1, False, 0, 0, 0)
    assert reason in loop.reason
    assert str(loop) == f"random: XLA, because {loop.reason}"
    with kx.backend("native"), pytest.raises(RuntimeError, match=reason):
        jax.jit(f)(rows)


def test_a_fallback_can_be_batched_and_differentiated():
    function, reason = OBSTACLES["operation"]
    rows = np.random.default_rng(0).normal(size=(3, 4, 2))

    def slopes(scan):
        return jax.jit(jax.vmap(jax.grad(lambda x: looped(function, scan)(x)[1].sum())))

    with kx.backend("auto"):
        agree(slopes(kernel_scan)(rows), slopes(lax.scan)(rows))
        loops = kx.explain(slopes(kernel_scan), rows)
    assert {(loop.members, reason in loop.reason) for loop in loops} == {(3, True)}


@pytest.mark.parametrize("name", ["network", "state", "long sort"])
def test_what_is_far_too_large_is_refused_before_it_is_written_out(monkeypatch, name):
    operations, apply = [], graph.Graph.apply

    def counted(*args, **kwargs):
        operations.append(None)
        return apply(*args, **kwargs)

    monkeypatch.setattr(graph.Graph, "apply", counted)
    with kx.backend("auto"), pytest.raises(Unsupported, match="too large"):
        compile_function(lambda x: [OBSTACLES[name][0](x)], np.zeros(2))
    assert len(operations) < 50_000


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_an_exported_program_has_no_kernel(platform):
    arrays = batch(3, 4)
    with kx.backend("auto"):
        f = decays(kernel_scan)
        assert has_kernel(f, *arrays)
        exported = jax.export.export(f, platforms=[platform])(*arrays)
        assert "kalmax_" not in exported.mlir_module()
        if platform == "cpu":
            agree(exported.call(*arrays), f(*arrays))
    with kx.backend("native"), pytest.raises(RuntimeError, match="exported"):
        jax.export.export(decays(kernel_scan), platforms=[platform])(*arrays)


def test_an_export_may_have_symbolic_shapes():
    members, rows = jax.export.symbolic_shape("members, rows")
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((members,), (members, rows, 2))]
    with kx.backend("auto"):
        exported = jax.export.export(decays(kernel_scan))(*shapes)
    agree(exported.call(*batch(3, 4)), decays(lax.scan)(*batch(3, 4)))


def test_a_program_for_another_platform_has_no_kernel():
    with kx.backend("auto"):
        lowered = decays(kernel_scan).trace(*batch(3, 4)).lower(lowering_platforms=("tpu",))
    assert "stablehlo.while" in lowered.as_text()
    assert "@kalmax_" not in lowered.as_text()


def test_a_change_of_backend_takes_effect_inside_a_users_jit():
    traces = []

    @jax.jit
    def f(ys):
        traces.append(None)
        return kx.log_likelihood(walk(), ys)

    for name in "xla", "native", "xla", "native":
        with kx.backend(name):
            assert f(YS) == pytest.approx(-3.3426, abs=1e-4)
            assert has_kernel(f, YS) == (name == "native")
    assert len(traces) == 2


@pytest.mark.parametrize(("outer", "inner"), [("xla", "native"), ("native", "xla")])
def test_a_backend_chosen_within_a_users_jit_holds_there(outer, inner):
    def f(*arrays):
        with kx.backend(inner):
            return decays(kernel_scan)(*arrays)

    with kx.backend(outer):
        assert has_kernel(jax.jit(f), *batch(3, 4)) == (inner == "native")


def test_configure_sets_the_default_for_every_thread_and_a_block_for_its_own():
    f, before = decays(kernel_scan), backends.chosen_backend()
    uses_kernel = functools.partial(has_kernel, f, *batch(3, 4))
    try:
        kx.configure(backend="xla")
        kx.configure()
        assert not uses_kernel()
        with kx.backend("auto"), ThreadPoolExecutor(1) as pool:
            assert uses_kernel()
            assert not pool.submit(uses_kernel).result()
        kx.configure(backend="native")
        assert uses_kernel()
    finally:
        kx.configure(backend=before)


def test_an_unknown_backend_is_refused():
    for choose in kx.backend, lambda name: kx.configure(backend=name):
        with pytest.raises(ValueError, match='"auto", "xla" or "native"; got \'llvm\''):
            choose("llvm")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("value", "words"), [("xla", 'the backend is "xla"'), ("fast", "KALMAX_BACKEND must be")]
)
def test_the_environment_sets_the_default(value, words):
    model = "kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))"
    script = f"import kalmax as kx; kx.configure(); print(kx.explain(kx.filter, {model}, [1.0]))"
    environment = os.environ | {"KALMAX_BACKEND": value}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert words in (done.stdout if value == "xla" else done.stderr).decode()


def test_without_jit_a_loop_runs_in_python():
    with kx.backend("auto"), jax.disable_jit():
        seen = []
        kernel_scan(lambda c, x: (c, seen.append(float(x))), None, np.arange(2.0))
    assert seen == [0, 1]


def test_a_kernel_runs_outside_jit():
    with kx.backend("native"):
        agree(
            kernel_scan(lambda c, x: (c + x, c), 0, np.arange(3)),
            (np.int64(3), np.array([0, 0, 1])),
        )


def test_explain_describes_each_kernel():
    slopes = jax.vmap(jax.grad(lambda q: kx.log_likelihood(walk(q), YS)))
    with kx.backend("auto"):
        explanation = kx.explain(slopes, np.linspace(1, 2, 1000))
    assert explanation
    for loop, line in zip(explanation, str(explanation).splitlines(), strict=True):
        assert (loop.native, loop.members, loop.reason) == (True, 1000, None)
        assert loop.lanes > 1 and loop.size > 0
        assert "log-likelihood" in loop.name
        assert line.startswith(f"{loop.name}, 1,000 at once: native kernel, {loop.lanes} lanes")


def test_explain_repeats_itself_and_leaves_later_calls_alone():
    f, arrays = decays(kernel_scan), batch(3, 4)
    with kx.backend("native"):
        first = kx.explain(f, *arrays)
        agree(f(*arrays), decays(lax.scan)(*arrays))
        assert len(first) == 1
        assert kx.explain(f, *arrays) == first


def test_explain_says_when_there_is_no_loop():
    assert str(kx.explain(jnp.sin, 1.0)) == "The call runs no loop over rows."


def test_a_gradient_keeps_a_jacobians_ones_and_zeros_through_a_branch():
    def move(c, x):
        F = jnp.tri(6) + x[0] * jnp.eye(6, k=1)
        return F @ c @ F.T / 50

    def gradient(step, scan):
        def total(rows):
            body = jax.checkpoint(lambda c, x: (step(c, x), None))
            return scan(body, jnp.full((6, 6), rows[0, 1]), rows)[0].sum()

        return jax.jit(jax.grad(total))

    def sometimes(c, x):
        return lax.cond(x[1] > 0, move, lambda c, x: c, c, x)

    rows = np.random.default_rng(0).normal(size=(6, 2))
    with kx.backend("native"):
        agree(gradient(sometimes, kernel_scan)(rows), gradient(sometimes, lax.scan)(rows))
        plain, branched = (
            kx.explain(gradient(f, kernel_scan), rows)[-1] for f in (move, sometimes)
        )
    assert branched.size < 1.03 * plain.size


def test_a_derivative_or_a_large_batch_may_have_a_larger_kernel(monkeypatch):
    monkeypatch.setattr(plan, "MOST_OPERATIONS", 5)

    def total(rows):
        return looped(jnp.sin, kernel_scan)(rows)[0].sum()

    def native(function, *shape):
        return [loop.native for loop in kx.explain(function, np.zeros((*shape, 2)))]

    with kx.backend("auto"):
        assert native(total, 300_000) == native(jax.vmap(total), 100, 1000) == [False]
        assert native(jax.vmap(total), 300, 1000) == native(jax.grad(total), 10) == [True]
