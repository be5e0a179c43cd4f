"""What a fit gives back."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.status import AbstractResult
from .._jax.trees import is_traced
from .._model.model import Model

_SHOWN_VALUES = 16


class Fit(AbstractResult):
    """A model with its marked values learned. It prints as a report.

    Attributes:
        model: The model, in plain arrays.
        method: The method, likewise. Values that were marked in it are found here alone.
        params: The learned values in the user's units, shaped like the marked tree, with None for
            what was not marked.
        stderr: Their standard errors, shaped alike, and infinite where the data cannot identify a
            value. It is None unless `fit` maximised the likelihood over at most 100 values, by
            a method other than `ParticleFilter`, whose likelihood is too rough to have a curvature.
        loss: The final loss, summed over rows and sequences; by default, minus the log-likelihood.
        history: The loss at the start and after each step. Under `jit` it is padded with NaN.
        iterations: The number of steps taken.
        converged: Whether the optimiser stopped because it could do no better, and nothing shows that
            the loss could still fall. It is False if the likelihood has no maximum.
    """

    model: Model
    method: Any
    params: PyTree
    stderr: PyTree
    loss: Float[Array, "*batch"]
    history: Float[Array, "*batch _"]
    iterations: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    _method_learned: bool = eqx.field(static=True, default=False)

    @property
    def unidentified(self) -> list[str]:
        """The paths of the values that the data cannot identify; read it outside `jit`."""
        errors = jax.tree.leaves_with_path(self.stderr)
        return [path_name(path) for path, error in errors if np.isinf(error).any()]

    def __str__(self) -> str:
        if is_traced(self) or self.loss.ndim:
            return repr(self)
        if not self.ok:
            return f"The fit could not start. {self.status}"
        ending = "converged" if self.converged else "did not converge"
        lines = [
            f"Fit {ending} in {self.iterations} steps: loss {self.history[0]:.8g} to {self.loss:.8g}"
        ]
        errors = {path_name(path): error for path, error in jax.tree.leaves_with_path(self.stderr)}
        for path, value in jax.tree.leaves_with_path(self.params):
            name = path_name(path)
            error = f" +- {_text(errors[name], 2)}" if name in errors else ""
            lines.append(f"  {name} = {_text(value, 5)}{error}")
        if self._method_learned:
            lines.append("The values marked in the method are in this fit's `method`.")
        if self.unidentified:
            lines.append(f"The data cannot identify all of: {', '.join(self.unidentified)}")
        return "\n".join(lines)


def path_name(path: Any) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name.replace("._stored", ".cov").replace("._masses", ".weights") or "params"


def _text(array: Any, digits: int) -> str:
    if array.size > _SHOWN_VALUES:
        return f"an array of shape {array.shape}"
    text = np.array2string(np.asarray(array), formatter={"all": lambda x: f"{x:.{digits}g}"})
    return text.replace("\n", "")
