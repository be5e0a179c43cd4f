"""A trace as a program and its numbers, so that two traces can be told to be the same program."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.sharding import Mesh

OPAQUE = object()
"""Stands in a fingerprint for Python code that a trace does not show, such as a callback."""


class Fingerprint(NamedTuple):
    """Equal for programs that compute the same, apart from any that are `opaque`."""

    parts: Hashable
    opaque: bool


def with_numbers_lifted(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr whose float literals have joined its constants, and the numbers that it was traced with."""
    jaxpr = closed.jaxpr
    names = list(jaxpr.constvars)
    numbers = [x if isinstance(x, jax.Array | Tracer) else _copied(x) for x in closed.consts]

    def lifted(atom: Any) -> Any:
        # A zero is left for the compiler, which drops the work that it spares.
        if not isinstance(atom, Literal) or not is_float(atom) or not np.any(atom.val):
            return atom
        names.append(Var(atom.aval))
        numbers.append(np.array(atom.val, atom.aval.dtype))  # pyright: ignore
        return names[-1]

    def rewritten(equation: JaxprEqn) -> JaxprEqn:
        # So is an exponent: a known power costs far less than any power.
        count = 1 if equation.primitive.name == "pow" else len(equation.invars)
        operands = [*map(lifted, equation.invars[:count]), *equation.invars[count:]]
        return equation.replace(invars=operands)

    equations = list(map(rewritten, jaxpr.eqns))
    results = list(map(lifted, jaxpr.outvars))
    return jaxpr.replace(constvars=names, eqns=equations, outvars=results), numbers


def is_float(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def applied(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """One equation's results, for other operands."""
    names: list[Any] = [Var(atom.aval) for atom in equation.invars]
    results = [Var(atom.aval) for atom in equation.outvars]
    only = equation.replace(invars=names, outvars=results)
    alone = _EMPTY.replace(invars=names, outvars=results, eqns=[only], effects=equation.effects)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*operands)


_EMPTY = jax.make_jaxpr(lambda: ())().jaxpr


def _copied(constant: Any) -> Any:
    """A NumPy array may change in place while a run is still reading it."""
    return np.array(constant) if hasattr(constant, "__array__") else constant


_known: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr, rules: bool = True) -> Fingerprint:
    """With `rules`, it covers the first derivative of each function that has a rule for its own."""
    if rules and jaxpr in _known:
        return _known[jaxpr]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: i for i, var in enumerate(inputs)}
    opaque = False

    def atom(x: Any) -> Hashable:
        return (x.aval, setting(np.asarray(x.val))) if isinstance(x, Literal) else places[x]

    def setting(value: Any) -> Hashable:
        nonlocal opaque
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner: Any = getattr(value, "jaxpr", value)
            value = fingerprint(inner, rules), getattr(value, "consts", ())
        if isinstance(value, Fingerprint):
            opaque |= value.opaque
            return value.parts
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        found = token(value)
        opaque |= found is OPAQUE
        return found

    parts: list[Hashable] = [tuple(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        settings = equation.params
        if equation.primitive.name in _DERIVATIVES:
            rule = _rule(equation, _DERIVATIVES[equation.primitive.name]) if rules else None
            settings = {"call": settings["call_jaxpr"], "rule": rule}
        named = tuple((name, setting(value)) for name, value in settings.items())
        parts.append((equation.primitive, tuple(map(atom, equation.invars)), named))
        first = len(places)
        places.update((var, first + i) for i, var in enumerate(equation.outvars))
    parts.append(tuple(map(atom, jaxpr.outvars)))
    found = Fingerprint(tuple(parts), opaque)
    if rules:
        _known[jaxpr] = found
    return found


def token(value: Any) -> Hashable:
    """What to compare in place of a value."""
    if isinstance(value, Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if callable(value) and not isinstance(value, type | Mesh):
        return OPAQUE
    if type(value).__hash__ is None:
        return object()
    return OPAQUE if type(value).__name__ == "WrappedFun" else (type(value), value)


def _forward(function: Callable[..., Any], *x: Any) -> Any:
    return jax.jvp(function, x, x)


def _reverse(function: Callable[..., Any], *x: Any) -> Any:
    y, pull = jax.vjp(function, *x)
    return pull(y)


_DERIVATIVES = {"custom_jvp_call": _forward, "custom_vjp_call": _reverse}


def _rule(equation: JaxprEqn, derivative: Callable[..., Any]) -> Any:
    fixed = equation.params.get("num_consts", 0)
    free = [i for i, atom in enumerate(equation.invars) if i >= fixed and is_float(atom)]

    def differentiated(*operands: Any) -> Any:
        def function(*x: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(free, x, strict=True))
            pairs = zip(applied(equation, list(given.values())), equation.outvars, strict=True)
            return [y for y, var in pairs if is_float(var)]

        return derivative(function, *(operands[i] for i in free))

    try:
        closed = jax.make_jaxpr(differentiated)(*(atom.aval for atom in equation.invars))
    except Exception:
        # This runs a user's own rule, which the verb may never ask for, and which may refuse with
        # any exception. Nothing is hidden: a verb that does ask runs the rule again, and raises.
        return derivative
    return fingerprint(closed.jaxpr, False), closed.consts
