"""The arrays that a live filter gives out. They are copies, so a write to one would be lost."""

from typing import Any

import numpy as np

USE_RESET = "To change the estimate, use live.reset(kalmax.Gaussian(mean, cov))."
_REFUSAL = (
    f"This array is a read-only copy from a Live filter. {USE_RESET} For an array of your own to "
    "write to, take its .copy()."
)


class ReadOnlyArray(np.ndarray):
    """An array that says what to do instead of writing to it. Its copies may be written to."""

    def __setitem__(self, index: Any, value: Any) -> None:
        self._check_writeable()
        super().__setitem__(index, value)

    def fill(self, value: Any) -> None:
        self._check_writeable()
        super().fill(value)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        writes = function in (np.copyto, np.fill_diagonal, np.place, np.put, np.putmask)
        if writes and args and args[0] is self:
            self._check_writeable()
        return super().__array_function__(function, types, args, kwargs)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Arithmetic gives plain arrays."""
        return array[()] if return_scalar else array

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.array(self).__reduce_ex__(protocol)

    def _check_writeable(self) -> None:
        if not self.flags.writeable:
            raise ValueError(_REFUSAL)


def _in_place_or_anew(name: str) -> Any:
    def apply(self: ReadOnlyArray, other: Any) -> Any:
        return getattr(np.ndarray, name)(self if self.flags.writeable else np.array(self), other)

    return apply


# After `x = live.mean`, `x += 1` changes only `x`, as its author means. `live.mean += 1` is refused
# when it assigns.
for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
):
    setattr(ReadOnlyArray, f"__i{_name}__", _in_place_or_anew(f"__i{_name}__"))


def read_only(fresh: np.ndarray) -> np.ndarray:
    """An array that nothing else holds, as a `ReadOnlyArray`."""
    fresh.setflags(write=False)
    return fresh.view(ReadOnlyArray)
