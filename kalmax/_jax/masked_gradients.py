"""An input that only a missing reading would use never reaches a gradient.

The reading's cotangent is zero, but the backward pass multiplies it by what the function computed,
and zero times NaN is NaN. So each operation that such an input reaches keeps its value, and where
that is not finite, takes its derivative at harmless operands.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from .primitives import with_value
from .programs import applied, is_float
from .traces import keeping_state

Result = TypeVar("Result")

HARMLESS = 0.618
"""It lies within the domain of every usual function, and is unlikely to equal a state."""

# Operations whose derivatives hold their operands' values: element by element, or mixing elements.
_ELEMENTWISE = frozenset(
    "mul div rem pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos "  # noqa: SIM905
    "tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma "
    "custom_jvp_call custom_vjp_call".split()
)
_MIXING = frozenset({"dot_general", "small_product", "reduce_prod", "cumprod"})


def shielded(
    function: Callable[[PyTree], Result], doubtful: PyTree, closure: bool = False
) -> Result:
    """`function(doubtful)`. With `closure`, whatever the function closes over is doubtful too."""
    arrays, static = eqx.partition(doubtful, eqx.is_array)
    trace = jax.make_jaxpr(lambda arrays: function(eqx.combine(arrays, static)), return_shape=True)
    closed, shapes = trace(arrays)
    leaves = jax.tree.leaves(arrays)
    results, _ = _run(closed, leaves, [True] * len(leaves), closure)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(
    closed: ClosedJaxpr, operands: Sequence[Any], doubts: Sequence[bool], closure: bool
) -> tuple[list[Any], list[bool]]:
    jaxpr = closed.jaxpr
    known = {var: (x, closure) for var, x in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, zip(operands, doubts, strict=True), strict=True))

    def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
        pairs = [(x.val, False) if isinstance(x, Literal) else known[x] for x in atoms]
        return [x for x, _ in pairs], [doubt for _, doubt in pairs]

    for equation in jaxpr.eqns:
        operands, doubts = read(equation.invars)
        if equation.primitive.name == "jit" and any(doubts):
            results, doubts = _run(equation.params["jaxpr"], operands, doubts, closure)
        else:
            results = (_guarded if any(doubts) else applied)(equation, operands)
            doubts = [any(doubts)] * len(results)
        known.update(zip(equation.outvars, zip(results, doubts, strict=True), strict=True))
    return read(jaxpr.outvars)


def _guarded(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    name, outputs = equation.primitive.name, equation.outvars
    shapes = {atom.aval.shape for atom in [*equation.invars, *outputs]}  # pyright: ignore
    fits = name in _MIXING or (name in _ELEMENTWISE and len({len(s) for s in shapes} - {0}) <= 1)
    if not fits or len(outputs) != 1 or not is_float(outputs[0]) or equation.effects:
        return applied(equation, operands)
    (value,) = applied(equation, lax.stop_gradient(list(operands)))
    spoilt = ~jnp.isfinite(value)

    def harmless(x: Any, atom: Any) -> Any:
        if isinstance(atom, Literal) or not is_float(atom):
            return x
        if name.startswith("custom") or name in _MIXING:
            return jnp.where(~jnp.isfinite(x) & spoilt.any(), HARMLESS, x)
        return jnp.where(spoilt, HARMLESS, x)

    (safe,) = applied(equation, list(map(harmless, operands, equation.invars)))
    return [with_value(value, jnp.where(spoilt, 0, safe))]


class Rowwise(eqx.Module):
    """A function that holds one row of a `PerRow`, which is as doubtful as the row's inputs."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def at_row(call: Callable[[Any, Any], Result], function: Any, step: Any) -> Result:
    """`call(function, step)`, shielded from whatever differs from row to row."""
    own = function if isinstance(function, Rowwise) else None

    def run(doubtful: tuple[Any, Any, Any]) -> Result:
        own, u, k = doubtful
        return keeping_state(call)(function if own is None else own, step._replace(u=u, k=k))

    return shielded(run, (own, step.u, step.k))
