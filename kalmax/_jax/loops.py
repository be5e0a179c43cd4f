"""Short loops within one row, which differentiate in both modes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .trees import take, tree_where

# Loops this short are unrolled. Longer ones would cost more in compiling than they save.
UNROLLED = 7


Carry = TypeVar("Carry")


def fold(
    body: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    carry: Carry,
    items: PyTree,
    unroll: bool = True,
) -> tuple[Carry, PyTree]:
    """A scan over the elements of one reading or matrix, unrolled when they are few."""
    length = len(jax.tree.leaves(items)[0])
    if not unroll or length > UNROLLED:
        return lax.scan(body, carry, items)
    outputs = []
    for j in range(length):
        carry, output = body(carry, take(items, j))
        outputs.append(output)
    return carry, jax.tree.map(lambda *rows: jnp.stack(rows), *outputs)


@jax.custom_batching.custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag; under `vmap`, whether it is set anywhere in the batch.

    A branch on this stays a branch, where one on the flag itself would run both ways.
    """
    return flag


@in_any_member.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_member(jnp.any(flags)), False


def bounded_while(
    going: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    state: Carry,
    levels: tuple[int, ...],
) -> Carry:
    """A while loop of at most `prod(levels)` turns, whose gradient keeps `sum(levels)` states."""
    if not levels:
        return tree_where(going(state), body(state), state)

    def turn(state: Carry, _: None) -> tuple[Carry, None]:
        inner = functools.partial(bounded_while, going, body, levels=levels[1:])
        return lax.cond(in_any_member(going(state)), inner, lambda state: state, state), None

    return lax.scan(jax.checkpoint(turn, prevent_cse=False), state, length=levels[0])[0]
