"""Fitted values that only a function's closure holds, and which a file would therefore lack."""

import weakref
from collections.abc import Iterable
from typing import Any

import jax
from jaxtyping import PyTree

from .._jax.closures import captured
from .._jax.saved_forms import is_saved_apart

# Any other captured number is a setting, which `load` rightly takes from `like`.
_fitted: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()


def note_fitted(arrays: Iterable[Any]) -> None:
    _fitted.update((id(x), x) for x in arrays if isinstance(x, jax.Array))


def refuse_captured_fits(tree: PyTree) -> None:
    """A `Fit` is spared: it saves its `params`, and builds its model again from them."""
    rest = jax.tree.map(lambda x: None if is_saved_apart(x) else x, tree, is_leaf=is_saved_apart)
    if _fitted and captured(rest, lambda value: id(value) in _fitted):
        raise ValueError(
            "A function in this tree closes over fitted values. Functions are not saved, so load "
            "would give back the values in like. Save fit.params, and call your function that "
            "builds the model on what you load; or save the whole Fit; or hold the values in the "
            "fields of an equinox.Module."
        )
