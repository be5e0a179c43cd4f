"""The emitter against XLA, on functions that have nothing to do with filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kalmax._compiler.c_operations import literal, type_name
from kalmax._compiler.c_source import c_function, scheduled_for_c

from ..assertions import close_with_gaps
from .harness import SANITIZED, build_and_run

COMPILERS = {"plain": ["gcc"], "gcc": ["gcc", *SANITIZED], "clang": ["clang", *SANITIZED]}
each_compiler = pytest.mark.thorough_except("plain")


@pytest.fixture(params=COMPILERS)
def check(request, tool, tmp_path):
    compiler, *flags = COMPILERS[request.param]

    def check(function, *arguments):
        tool(compiler)
        expected = [np.asarray(x) for x in jax.jit(function)(*arguments)]
        names = [f"array_{i}" for i in range(len(arguments) + len(expected))]
        lines = [f"#include <{x}.h>" for x in ("math", "stdint", "stdio")]
        lines += [c_function(scheduled_for_c(function, *arguments), "f", names), "int main(void) {"]
        for name, x in zip(names, [*arguments, *map(np.zeros_like, expected)], strict=True):
            lines += [
                f"static {type_name(x.dtype)} {name}[] = {{{', '.join(map(literal, x.flat))}}};"
            ]
        lines += [f"f({', '.join(names)});", 'FILE *out = fopen("results.bin", "wb");']
        lines += [f"fwrite({x}, sizeof {x}, 1, out);" for x in names[len(arguments) :]]
        (tmp_path / "f.c").write_text("\n".join([*lines, "return fclose(out);", "}", ""]))
        build_and_run(tmp_path, compiler, *flags, "f.c")
        with open(tmp_path / "results.bin", "rb") as file:
            for x in expected:
                got = np.fromfile(file, x.dtype, x.size).reshape(x.shape)
                if x.dtype.kind == "f":
                    close_with_gaps(got, x, 16 * np.finfo(x.dtype).eps)
                else:
                    np.testing.assert_array_equal(got, x)

    return check


@each_compiler
def test_integers_wrap_at_every_width(check):
    def one(a, b):
        limits = jnp.iinfo(a.dtype)
        shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
        sums = a + b, a - b, a * b, -a, ~a, a ^ b, lax.div(a, b), lax.rem(a, b), a + limits.max
        moved = [f(a, b) for f in shifts] + [lax.shift_left(jnp.ones_like(b), b)]
        foregone = a < limits.min, a <= limits.max, a == a, a < b
        return [jnp.stack([*sums, *moved, jnp.maximum(a, b)]), jnp.stack(foregone)]

    arguments = []
    for dtype in ("int8", "uint16", "int32", "uint32", "int64"):
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        arguments += [np.array([low, high, high, 7], dtype)]
        arguments += [
            np.array([-1 if low else 0, high, 8 * np.dtype(dtype).itemsize - 1, 0], dtype)
        ]
    check(
        lambda *x: [y for a, b in zip(x[::2], x[1::2], strict=True) for y in one(a, b)], *arguments
    )


@each_compiler
def test_floats_keep_their_order_their_edges_and_their_bits(check):
    def one(a, b):
        ordered = a - (b - a), a / (b * a), -(a + b) * b, a - -b, a * -3.1, a + np.inf
        edges = jnp.maximum(a, b), jnp.copysign(a, b), jnp.round(a), jnp.floor(a), lax.rem(a, b)
        calls = jnp.sqrt(a), jnp.arctan2(a, b), jnp.exp(b), jnp.where((a < b) ^ (a > 1), a, np.nan)
        bits = lax.bitcast_convert_type(b, f"int{8 * a.dtype.itemsize}")
        return [jnp.stack([*ordered, *edges, *calls]), bits, a.astype(jnp.int32), jnp.isnan(a)]

    a, b = np.array([2.5, -1e30, np.nan, np.inf, 0.1]), np.array([-0.0, 3, 1, -2, 0.7])
    check(lambda a, b, c, d: one(a, b) + one(c, d), a, b, a.astype("f4"), b.astype("f4"))


@each_compiler
def test_branches_and_loops(check):
    def function(xs, n, unused):
        def swap(carry, x):
            a, b = carry
            return (b, a), lax.cond(x[0] > 0, lambda: a * x, lambda: jnp.sin(x) + b)

        last, rows = lax.scan(swap, (xs[0, 0], xs[1, 1]), xs)
        total, sums = lax.scan(lambda s, x: (s / 2 + x, s), xs[0], rows, reverse=True)
        halved = lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] // 2, c[1] + 1), (n, 0))[1]
        chosen = lax.switch(n % 3, [jnp.cos, jnp.abs, jnp.negative], xs[n])
        return [*last, jnp.abs(total) + 100, sums + 100, rows, halved, chosen]

    check(function, np.random.default_rng(0).uniform(-0.2, 1, (41, 2)), np.array(37), np.ones(1))


def test_a_literal_is_the_very_number():
    rng = np.random.default_rng(1)
    for dtype in (np.float32, np.float64):
        limits = np.finfo(dtype)
        for x in [*rng.normal(size=100).astype(dtype), limits.max, limits.smallest_subnormal]:
            assert dtype(literal(x).removesuffix("f")) == x
    assert literal(np.float32(-0.0)) == "-0.0f"
