"""Each primitive against XLA: scalar, across lanes, and folded."""

import functools
import gc

import jax
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from scipy import special

from kalmax._compiler.rules import RULES

from .operations import ARRAYS, ELEMENTWISE, FLOATS, binary, edges, products
from .running import agree, by_lanes, by_rows, by_xla, directly, folded, needs_kernels

pytestmark = needs_kernels

CASES = ELEMENTWISE | ARRAYS
FOLDED = [*FLOATS, "int32", "uint64", "int8", "bool"]
# How far XLA's functions and a kernel's may lie apart, in ulps. All the rest are exact.
INEXACT = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh cbrt rsqrt pow power"
ULPS = dict.fromkeys(f"{INEXACT} exp exp2 expm1 log log1p logistic erf erfc erf_inv".split(), 8)


@functools.cache
def expected(case):
    function, rows = CASES[case]
    if case not in ELEMENTWISE:
        return by_xla(function, *rows())
    results = jax.device_get(jax.jit(function)(*rows()))
    # XLA's own error in these grows to hundreds of ulps, far from 1.
    for name in results.keys() & {"erf_inv", "asin", "cbrt", "sinh", "cosh", "exp2"}:
        with np.errstate(all="ignore"):
            (x,) = rows()
            exact = (special.erfinv if name == "erf_inv" else getattr(np, name))(
                x.astype(float)
            ).astype(x.dtype)
        np.testing.assert_allclose(exact, results[name], 1e-5, 2 * np.finfo(x.dtype).tiny)
        results[name] = np.copysign(exact, results[name])  # SciPy drops the sign of a zero.
    return results


def check_elements(actual, wanted, operands, exempt=lambda name, wanted: False):
    """Element by element, and with the signs of zeros. XLA flushes subnormal numbers to zero."""
    faults = []
    for name, b in wanted.items():
        a = actual[name].reshape(b.shape)
        assert a.dtype == b.dtype, name
        same = a == b
        if b.dtype.kind == "f":
            limits = np.finfo(b.dtype)
            with np.errstate(all="ignore"):
                same |= (
                    abs(a - b) <= ULPS.get(name.split()[0], 0) * limits.eps * abs(b)
                ) & np.isfinite(b)
            same |= (abs(a) < limits.tiny) & (abs(b) < limits.tiny)
            same = same & (np.signbit(a) == np.signbit(b)) | np.isnan(a) & np.isnan(b)
        for i in np.flatnonzero(~(same | exempt(name, b)))[:4]:
            faults.append(f"{name}({', '.join(str(x[i]) for x in operands)}) = {a[i]}, not {b[i]}")
    assert not faults, "\n".join(faults)


@pytest.mark.thorough_except(
    *(
        f"{case}-by_lanes"
        for case in ELEMENTWISE
        if case.endswith(("float64", "float32", "-int32", "bool"))
    )
)
@pytest.mark.parametrize("run", [by_rows, by_lanes])
@pytest.mark.parametrize("case", ELEMENTWISE)
def test_elementwise_operations(case, run):
    function, rows = CASES[case]
    check_elements(run(function, *rows()), expected(case), rows())


@pytest.mark.thorough_except("unary-int32", "binary-bool")
@pytest.mark.parametrize("case", [case for case in ELEMENTWISE if case.split("-")[1] in FOLDED])
def test_elementwise_operations_on_constants(case):
    function, rows = CASES[case]
    actual = folded(lambda: function(*map(jax.numpy.asarray, rows())))
    check_elements(actual, expected(case), rows())


@pytest.mark.thorough_except("float64-1")
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("dtype", FOLDED)
def test_elementwise_operations_with_one_constant(dtype, side):
    values, case = edges(dtype), f"binary-{dtype}"
    operands = CASES[case][1]()

    def with_each(x):
        pair = lax.broadcast(x, values.shape), jax.numpy.asarray(values)
        return binary(*(pair if side else pair[::-1]))

    def exempt(name, wanted):
        """A constant zero vanishes from a sum, and annihilates a product."""
        zero = (operands[side] == 0) & (dtype in FLOATS)
        if name in ("add", "sub"):
            return zero & (wanted == 0)
        return zero & (name == "mul" or (name == "div" and side == 0))

    actual = directly(lambda xs: lax.map(with_each, xs), values)
    actual = actual if side else {name: x.T for name, x in actual.items()}
    check_elements(actual, expected(case), operands, exempt)


@pytest.mark.thorough_except(
    "shapes-float64-by_lanes", "products-float64-by_lanes", "calls-by_lanes"
)
@pytest.mark.parametrize("run", [by_rows, by_lanes])
@pytest.mark.parametrize("case", ARRAYS)
def test_array_operations(case, run):
    function, rows = CASES[case]
    agree(run(function, *rows()), expected(case), 100 * case.startswith("factors"))


@pytest.mark.thorough
@pytest.mark.parametrize("case", [case for case in ARRAYS if "float64" in case or "-" not in case])
def test_array_operations_on_constants(case):
    function, rows = CASES[case]
    # The last rows hold infinities, which a constant zero would annihilate in a product.
    chosen = np.array([0, 1] if function is products else [0, -2, -1])

    def each():
        return [function(*(jax.numpy.asarray(x[i]) for x in rows())) for i in chosen]

    actual = jax.tree.map(lambda *x: np.stack(x), *folded(each))
    wanted = jax.tree.map(lambda x: x[chosen], expected(case))
    agree(actual, wanted, 100 * case.startswith("factors"))


def primitives_in(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from primitives_in(inner)


def test_every_rule_has_a_case():
    used = set()
    for case, (function, rows) in CASES.items():
        if "float64" in case or case.endswith(("-int32", "random", "calls")):
            used.update(primitives_in(jax.make_jaxpr(function)(*(x[0] for x in rows()))))
    in_this_jax = {x.name for x in gc.get_objects() if issubclass(type(x), Primitive)}
    if "closed_call" in in_this_jax:  # Such a JAX never leaves its successor in a trace.
        in_this_jax.discard("eval_jaxpr")
    missing = (RULES.keys() & in_this_jax) - used
    assert not missing
