"""An index past the end of its array gives NaN in whatever a function makes of it.

JAX reads the nearest element instead, and drops such a write. Here the function runs as it is, and
beside each array goes a flag for each element that a bad index has spoilt. Only its results turn to NaN.
So a read that `jnp.where` discards does no harm, to values or gradients, and nor does one that only
a missing reading would use. Any other fails its row, as every NaN from a model does.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from .dependence import CALLS, scan_parts
from .index_bounds import INDEXING, doubtful_equations, outside
from .programs import applied, is_float

Flags = Bool[Array, "..."]

_ELEMENTWISE = frozenset(
    "add add_any sub neg abs sign div rem pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log "  # noqa: SIM905
    "log1p logistic sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc "
    "erf_inv lgamma digamma max min clamp floor ceil round is_finite eq ne lt le gt ge not xor "
    "convert_element_type stop_gradient copy real imag complex conj".split()
)
_REARRANGING = frozenset(
    "broadcast_in_dim reshape squeeze transpose rev slice concatenate stack split unstack pad tile".split()  # noqa: SIM905
)


class _Value(NamedTuple):
    array: Any
    spoilt: Flags | None = None  # None where no element can be
    varies: bool = False  # whether a filter takes slopes in it, so that its zeros hide nothing

    @property
    def flags(self) -> Flags:
        return jnp.zeros(jnp.shape(self.array), bool) if self.spoilt is None else self.spoilt

    @property
    def counts(self) -> Flags:
        """Where it lets the other factor of a product through."""
        return self.flags | (self.array != 0) | self.varies


def with_checked_indices(closed: ClosedJaxpr, varying: Sequence[bool]) -> ClosedJaxpr:
    """The program with its indices checked; the very same one, if none of them can be bad.

    `varying` says of each argument whether derivatives are taken in it.
    """
    doubtful = doubtful_equations(closed)
    if not doubtful:
        return closed

    def checked(*arguments: Array) -> list[Array]:
        values = [_Value(x, None, varies) for x, varies in zip(arguments, varying, strict=True)]
        return [
            x.array if x.spoilt is None else x.array + jnp.where(x.spoilt, jnp.nan, 0.0)
            for x in _Follower(doubtful).run(closed, values, again=False)
        ]

    return jax.make_jaxpr(checked)(*closed.in_avals)


class _Follower(NamedTuple):
    """Runs programs, and follows what the doubtful equations spoil."""

    doubtful: set[int]

    def run(self, closed: Any, arguments: Sequence[_Value], again: bool = True) -> list[_Value]:
        """With `again`, the program has been run for its values, and must not print twice."""
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, map(_Value, getattr(closed, "consts", ())), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[_Value]:
            return [_Value(x.val) if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            if again and not equation.outvars:
                continue
            operands = read(equation.invars)
            results = applied(equation, [x.array for x in operands])
            spoilt: Sequence[Flags | None] = [None] * len(results)
            if id(equation) in self.doubtful or any(x.spoilt is not None for x in operands):
                fixed = [x._replace(array=lax.stop_gradient(x.array)) for x in operands]
                spoilt = self._spoilt(equation, fixed)
            varies = any(x.varies for x in operands)
            for var, array, flags in zip(equation.outvars, results, spoilt, strict=True):
                whole = None if flags is None else jnp.broadcast_to(flags, jnp.shape(array))
                known[var] = _Value(array, whole, varies and is_float(var))
        return read(jaxpr.outvars)

    def _spoilt(self, equation: JaxprEqn, operands: list[_Value]) -> Sequence[Flags | None]:
        name = equation.primitive.name
        if name in CALLS:
            return [x.spoilt for x in self.run(equation.params[CALLS[name]], operands)]
        if name == "cond":
            return self._branch(equation, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        if name in INDEXING:
            return [_indexed(equation, operands, id(equation) in self.doubtful)]
        return _passed_on(equation, operands)

    def _branch(self, equation: JaxprEqn, operands: list[_Value]) -> list[Flags]:
        index, *rest = operands

        def flags(branch: ClosedJaxpr) -> list[Flags]:
            return [x.flags | index.flags for x in self.run(branch, rest)]

        branches = [functools.partial(flags, each) for each in equation.params["branches"]]
        return lax.switch(index.array, branches)

    def _scan(self, equation: JaxprEqn, operands: list[_Value]) -> list[Flags]:
        settings = equation.params
        types = ([x.aval for x in atoms] for atoms in (equation.invars, equation.outvars))
        span = scan_parts(settings["jaxpr"], *types)
        carried = span.stop - span.start
        varies = any(x.varies for x in operands)

        def turn(carry: Any, row: Any) -> tuple[Any, list[Flags]]:
            arguments = operands[: span.start] + _values([*carry, *row], varies)
            results = self.run(settings["jaxpr"], arguments)
            return _pairs(results[:carried]), [x.flags for x in results[carried:]]

        rows = _pairs(operands[span.stop :])
        end, stacked = lax.scan(
            turn, _pairs(operands[span]), rows, settings["length"], settings["reverse"]
        )
        return [flags for _, flags in end] + stacked

    def _while(self, equation: JaxprEqn, operands: list[_Value]) -> list[Flags]:
        settings = equation.params
        tested = settings["cond_nconsts"]
        start = tested + settings["body_nconsts"]
        varies = any(x.varies for x in operands)

        def test(carry: Any) -> _Value:
            return self.run(settings["cond_jaxpr"], operands[:tested] + _values(carry, varies))[0]

        def tested_by(carry: Any, pairs: Any) -> Any:
            """A spoilt test spoils the number of turns, and so everything."""
            spoilt = test(carry).flags.any()
            return [(array, flags | spoilt) for array, flags in pairs]

        def turn(carry: Any) -> Any:
            arguments = operands[tested:start] + _values(carry, varies)
            results = _pairs(self.run(settings["body_jaxpr"], arguments))
            going = test(carry).array
            if going.ndim:  # Under vmap, the members that have finished stand still.
                results = jax.tree.map(functools.partial(_by_member, going), results, carry)
            return tested_by(carry, results)

        end = lax.while_loop(lambda carry: test(carry).array.any(), turn, _pairs(operands[start:]))
        return [flags for _, flags in tested_by(end, end)]


def _by_member(going: Flags, new: Array, old: Array) -> Array:
    return jnp.where(jnp.expand_dims(going, range(going.ndim, new.ndim)), new, old)


def _pairs(values: Sequence[_Value]) -> list[tuple[Array, Flags]]:
    return [(x.array, x.flags) for x in values]


def _values(pairs: Sequence[tuple[Array, Flags]], varies: bool) -> list[_Value]:
    return [_Value(x, flags, varies and jnp.issubdtype(x.dtype, jnp.inexact)) for x, flags in pairs]


def _indexed(equation: JaxprEqn, operands: list[_Value], doubtful: bool) -> Flags:
    """A bad read spoils what it gives, and a bad write the nearest place in the array."""
    name, settings = equation.primitive.name, equation.params
    table = operands[0]
    indices = operands[INDEXING[name]]
    places = [x.array for x in indices]
    bad = outside(equation, places, jnp) & doubtful
    for index in indices:
        bad |= index.flags.any(axis=-1) if index.flags.ndim else index.flags
    if name == "dynamic_slice":
        if table.spoilt is None:
            return bad
        return bad | equation.primitive.bind(table.spoilt, *places, **settings)
    if name == "dynamic_update_slice":
        return equation.primitive.bind(table.flags, operands[1].flags | bad, *places, **settings)
    numbers = settings["dimension_numbers"]
    if name == "gather":
        bad = jnp.expand_dims(bad, numbers.offset_dims)
        if table.spoilt is None:
            return bad
        sizes = settings["slice_sizes"]
        return bad | lax.gather(table.spoilt, places[0], numbers, sizes, mode="clip")
    written = operands[2].flags
    bad = jnp.broadcast_to(jnp.expand_dims(bad, numbers.update_window_dims), written.shape)
    write = lax.scatter if name == "scatter" else lax.scatter_max
    flags = table.flags.astype(np.int32)
    flags = write(flags, places[0], written.astype(np.int32), numbers, mode=settings["mode"])
    return lax.scatter_max(flags, places[0], bad.astype(np.int32), numbers, mode="clip") > 0


def _passed_on(equation: JaxprEqn, operands: list[_Value]) -> Sequence[Flags]:
    """The results' flags, for an operation that does no indexing."""
    name, settings = equation.primitive.name, equation.params
    spoilt = [x.spoilt for x in operands if x.spoilt is not None]
    if name in _ELEMENTWISE:
        return [functools.reduce(operator.or_, spoilt)]
    if name in _REARRANGING:
        flags = equation.primitive.bind(*(x.flags for x in operands), **settings)
        return flags if equation.primitive.multiple_results else [flags]
    if name == "select_n":
        which, *cases = operands
        return [which.flags | lax.select_n(which.array, *(x.flags for x in cases))]
    if name in ("mul", "and"):  # A mask of zeros discards as `jnp.where` does.
        a, b = operands
        return [(a.flags & b.counts) | (b.flags & a.counts)]
    if name == "or":
        a, b = operands
        return [(a.flags & (b.flags | (~b.array != 0))) | (b.flags & (~a.array != 0))]
    if name == "dot_general":
        a, b = operands
        meet = functools.partial(_meet, settings["dimension_numbers"])
        return [meet(a.flags, b.counts) | meet(a.counts, b.flags)]
    if name.startswith(("reduce_", "arg")) and "axes" in settings:
        return [spoilt[0].any(axis=tuple(settings["axes"]))]
    anywhere = functools.reduce(operator.or_, (flags.any() for flags in spoilt), jnp.array(False))
    return [anywhere] * len(equation.outvars)


def _meet(numbers: Any, a: Flags, b: Flags) -> Flags:
    return lax.dot_general(a.astype(np.float32), b.astype(np.float32), numbers) > 0
