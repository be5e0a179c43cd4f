"""One row of a Gaussian filter, with the linear model that it made, and a watch on its round-off."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._methods.base import Outcome
from .._methods.forms.base import Linear
from .._methods.round_off import RoundOff
from .._model.channel import Affine
from .._model.status import first_of
from .._model.trees import filled, when
from .run import Here


class GaussianRow(NamedTuple):
    predicted: Any
    move: Affine  # about the belief's anchor; the identity where no transition leads
    readings: list[Linear]  # as they entered the update
    outcome: Outcome  # its code covers the whole row
    round_off: RoundOff


def gaussian_row(
    here: Here, belief: Any, round_off: RoundOff, about: Any = None, need_slope: bool = True
) -> GaussianRow:
    """`about` holds beliefs to linearise the dynamics and the sensors under, if not the filter's own."""
    method, model, row = here.method, here.model, here.row
    before, at = (None, None) if about is None else about
    identity = jnp.eye(belief._spread().size, dtype=belief.mean.dtype)

    def advanced(slope: bool) -> tuple[Any, Affine, Array]:
        def still(shapes: Any) -> tuple[Any, Affine, Array]:
            _, move, code = filled(shapes, 0)
            value = method._anchored(model, belief).mean
            return belief, move._replace(value=value, slope=identity if slope else None), code

        return when(row.moved, lambda: method._advance(model, belief, row, before, slope), still)

    at_hand = need_slope or not method._skips_slope(model, belief)
    predicted, move, code = advanced(at_hand)
    outcome, readings = method._correct(model, predicted, here.ys, row, at)
    round_off, lost = round_off.after(
        method._form,
        method._optimal,
        (belief._spread(), predicted._spread(), outcome.belief._spread()),
        move.slope if at_hand else lambda: advanced(True)[1].slope,
        here.index,
        move.noise.variances(),
        readings,
        method._form.has_unknowns(predicted),
    )
    outcome = outcome._replace(code=first_of(code, outcome.code, lost))
    return GaussianRow(predicted, move, readings, outcome, round_off)
