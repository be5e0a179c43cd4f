"""The forward and backward passes of a Gaussian smoother."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._methods.backward import Kernel, kernel
from .._methods.gaussian import AbstractGaussianMethod
from .._model.status import Code, Status, first_of
from .._model.trees import filled, take, when
from .forward import Record, gathered
from .results import FilterResult
from .run import Here, Run


class Smoothed(NamedTuple):
    """The result of both passes."""

    first: Any  # the belief at the prior's time
    beliefs: Any
    lag_one_cov: Float[Array, "T n n"]  # of each row with the one before it
    filtered: FilterResult

    def linearisation_points(self) -> tuple[Any, Any]:
        """For each row, the smoothed beliefs before its transition and at its reading."""
        return prepended(self.first, take(self.beliefs, slice(-1))), self.beliefs


def prepended(first: Any, rest: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def forward_row(belief: Any, here: Here, about: Any) -> tuple[Any, Code, tuple[Record, Kernel]]:
    """Filter one row, and give its kernel back to the row before. Row 0's leads to the prior."""
    method: AbstractGaussianMethod = here.method
    before, at = (None, None) if about is None else about
    predicted, move, code = when(
        here.row.moved,
        lambda: method._advance(here.model, belief, here.row, before),
        lambda shapes: (belief, *filled(shapes[1:], 0)),
    )
    outcome, taken = method._correct(here.model, predicted, here.ys, here.row, at)
    back = kernel(method._form, belief, predicted, move, taken[0])
    return (
        outcome.belief,
        first_of(code, outcome.code),
        (Record.of(method, predicted, outcome), back),
    )


def forward(run: Run, status: Status, about: Any = None) -> tuple[FilterResult, Kernel]:
    """`about` holds the beliefs to linearise under, if those are not the filter's own."""
    final, status, (records, kernels) = run.sweep(forward_row, *run.start(status), about)
    return gathered(run, final, status, records), kernels


def backward(run: Run, filtered: FilterResult, kernels: Kernel) -> Smoothed:
    """Rauch, Tung and Striebel's pass."""
    assert isinstance(run.method, AbstractGaussianMethod)
    form, space = run.method._form, run.model._space

    def body(after: Any, back: Kernel) -> tuple[Any, tuple[Any, Array]]:
        before, cross = back.smooth(form, space, after)
        return before, (after, cross)

    last = filtered.final
    last = form.pack(last.mean, last._spread())
    first, (beliefs, cross) = lax.scan(
        jax.checkpoint(body, prevent_cse=False), last, kernels, reverse=True
    )
    return Smoothed(first, beliefs, cross, filtered)


def lagged(run: Run, filtered: FilterResult, kernels: Kernel, lag: int) -> Smoothed:
    """Each row given `lag` more rows: that many steps back, taken by all rows at once."""
    assert isinstance(run.method, AbstractGaussianMethod)
    form, space = run.method._form, run.model._space
    last = take(filtered.beliefs, slice(-1, None))

    def once(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        earlier, cross = jax.vmap(lambda back, after: back.smooth(form, space, after))(
            kernels, carry[1]
        )
        beliefs = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b]), earlier, last)
        return (take(earlier, 0), beliefs, cross), None

    carry = once((None, filtered.beliefs), None)[0]
    if lag == 0:
        return Smoothed(carry[0], filtered.beliefs, carry[2], filtered)
    first, beliefs, cross = lax.scan(once, carry, length=lag - 1)[0]
    return Smoothed(first, beliefs, cross, filtered)
