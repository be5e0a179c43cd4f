"""A prior that is worked out from the dynamics, and so follows them as they are learned.

A marker can stand in only one place, or its copies would be learned apart. So such a model holds a
recipe where its prior would be, and reading `model.prior` follows the recipe.
"""

import abc
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._jax.trees import assembled
from .._markers.markers import is_marker, resolve
from .model import Model

Part = TypeVar("Part")


class AbstractDerivedPrior(PublicModule):
    """A recipe for a prior."""

    zero: Float[Array, "*batch"]  # in the prior's precision

    @abc.abstractmethod
    def given(self, dynamics: Any) -> AbstractBelief:
        """The prior that goes with these dynamics."""


class _SeriesModel(Model):
    @property
    def prior(self) -> Any:
        """The belief at row 0. A tree of other leaves, such as a fit's `stderr`, shows the recipe."""
        held = held_prior(self)
        if not isinstance(held, AbstractDerivedPrior) or not eqx.is_inexact_array(held.zero):
            return held
        derive = derived
        for _ in range(held.zero.ndim):
            derive = eqx.filter_vmap(derive)
        return derive(held, self.dynamics)

    @prior.setter
    def prior(self, held: Any) -> None:  # pyright: ignore
        vars(self)["prior"] = held


def derived(held: Any, dynamics: Any) -> AbstractBelief:
    """The belief that a recipe, or a belief, stands for."""
    if not isinstance(held, AbstractDerivedPrior):
        return resolve(held)
    return resolve(held).given(dynamics)


def with_derived_prior(model: Model, prior: AbstractDerivedPrior) -> Model:
    return assembled(_SeriesModel, **{**vars(model), "prior": prior})


def held_prior(model: Model) -> Any:
    """The prior as it is held: a belief, or a recipe for one."""
    return vars(model)["prior"]


def follows_markers(model: Model) -> bool:
    """Whether a copy of `model.prior` would be left behind as the model is learned."""
    held = held_prior(model)
    nodes = jax.tree.leaves((held, model.dynamics), is_leaf=is_marker)
    return isinstance(held, AbstractDerivedPrior) and any(map(is_marker, nodes))


def part_within(dynamics: Any, kind: type[Part]) -> Part:
    """The outermost dynamics of this kind, through whatever has since been wrapped around them."""
    for node in jax.tree.leaves(dynamics, is_leaf=lambda node: isinstance(node, kind)):
        if isinstance(node, kind):
            return node
    raise ValueError(
        "This model's prior is worked out from its own dynamics, and those have been replaced. Build "
        "a kalmax.Model with a prior of its own."
    )
