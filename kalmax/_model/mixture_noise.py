"""Dynamics and sensors whose noise is a distribution, and not only a covariance."""

from typing import Any

import jax
from jaxtyping import Array, Int

from .._distributions.belief import AbstractBelief
from .._distributions.mixture import Mixture
from .._jax.trees import replaced, take
from .noise import Noise
from .part import AbstractPart
from .student_t import StudentT


def law_of(part: AbstractPart) -> AbstractBelief | None:
    """The distribution that a part has as its noise, if it has more than a covariance."""
    law = part.noise.law if isinstance(part.noise, Noise) else part.noise
    return law if isinstance(law, AbstractBelief) else None


def is_heavy_tailed(part: AbstractPart) -> bool:
    """Whether a part's noise is a `StudentT`."""
    noise = part.noise
    return noise.dof is not None if isinstance(noise, Noise) else isinstance(noise, StudentT)


def laws_within(part: AbstractPart) -> list[AbstractBelief]:
    """Every distribution that serves as a noise in a part, or in the parts that it wraps."""
    nodes = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, AbstractBelief))
    return [node for node in nodes if isinstance(node, AbstractBelief)]


def mixture_of(part: AbstractPart) -> Mixture | None:
    law = law_of(part)
    return law if isinstance(law, Mixture) else None


def with_branch(part: Any, index: Int[Array, ""]) -> Any:
    """A prepared part with one component of its mixture noise in place of the whole."""
    law: Any = mixture_of(part)
    return replaced(part, noise=replaced(part.noise, law=take(law.components, index)))
