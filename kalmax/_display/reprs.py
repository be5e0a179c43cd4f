"""Reprs that show public names and shapes."""

import contextlib
import dataclasses
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax
import wadler_lindig as wl

WRONG_LEAVES = AttributeError, IndexError, TypeError, ValueError
"""What arithmetic raises on leaves that are not arrays, or are arrays of other shapes."""


class PublicModule(eqx.Module):
    """A module that users see.

    Its repr has the `_repr_shown` names, then the public fields that are set and not `_repr_hidden`.
    """

    _repr_shown: ClassVar[tuple[str, ...]] = ()
    _repr_hidden: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, struct_as_array=True)

    def __pdoc__(self, **options: Any) -> wl.AbstractDoc:
        docs = wl.named_objs([(k, _as_given(v)) for k, v in self._repr_items().items()], **options)
        begin = wl.TextDoc(type(self).__name__.lstrip("_") + "(")
        return wl.bracketed(begin, docs, wl.comma, wl.TextDoc(")"), options["indent"])

    def _repr_items(self) -> dict[str, Any]:
        """What the repr shows, by name."""
        fields = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        values = {}
        for name in dict.fromkeys([*self._repr_shown, *fields]):
            # A property is never computed, and may have no meaning for a tree of other leaves.
            with contextlib.suppress(*WRONG_LEAVES):
                get = operator.attrgetter(name)
                values[name] = get(self) if name in fields else eqx.filter_eval_shape(get, self)
        return {k: v for k, v in values.items() if v is not None and k not in self._repr_hidden}


def _as_given(value: Any) -> Any:
    """A user's function, without the wrapper that made it a pytree."""
    bare = isinstance(value, jax.tree_util.Partial) and not value.args and not value.keywords
    return value.func if bare else value
