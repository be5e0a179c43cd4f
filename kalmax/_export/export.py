"""The verb that writes a filter as C."""

import contextlib
import os
from pathlib import Path

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from .._checks.arrays import Numbers, as_numbers
from .._engine.method import AbstractMethod
from .._failures.status import NumericalError
from .._model.model import Model, Readings
from .._model.values import Inputs
from .files import check_replaceable, write_files
from .firmware import Firmware
from .header import header
from .precision import in_precision
from .rows import given_rows, simulated_rows
from .self_test import self_test_source
from .source import source
from .text import check_name


def export_c(
    model: Model,
    folder: str | os.PathLike[str],
    method: AbstractMethod | None = None,
    *,
    name: str,
    inputs: Inputs = None,
    dtype: DTypeLike | None = None,
    t0: float | None = None,
    key: PRNGKeyArray | None = None,
    self_test: bool | tuple[Readings, Numbers | None, Inputs] = True,
) -> list[Path]:
    """Write a filter as C99 with no heap and no globals. Its steps equal `filter` on the same rows.

    `NAME.h` declares the struct `NAME_t`, `NAME_init` and `NAME_step`, and documents their layout,
    the causes of failure and the stack needed. `NAME.c` holds the model's numbers as they are now.
    `NAME_test.c` checks them on your target.

    Args:
        model: As in `filter`, but with no `PerRow`.
        folder: Where the files go. It is made if it does not exist.
        method: As in `filter`.
        name: A C identifier, with which the files and all their names begin.
        inputs: An example of one row's inputs, with real numbers written as floats. The self-test
            starts with its values.
        dtype: `"float32"` for C's `float`, or `"float64"` for `double`; by default the prior's. Time
            is `double` in both.
        t0: As in `filter`, in seconds.
        key: As in `filter`.
        self_test: True simulates eight rows for it, 1/64 apart. `(ys, times, inputs)` gives your
            own, as `filter` takes them, with numbers for times. Either way, rows are added that
            probe the gates, branches and failures. False writes no self-test.

    Returns:
        The paths of the header, the source and the self-test.

    Raises:
        ValueError: If the filter uses an operation that has no C. It names that, and a way round it.
        FileExistsError: If a file is in the way that kalmax did not write, or that has been edited.
        NumericalError: If the filter fails on the rows of its self-test.

    Examples:
        >>> import tempfile
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0.1), kx.LinearSensor(1, 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     paths = kx.export_c(model, folder, name="level", dtype="float32")
        >>> [path.name for path in paths]
        ['level.h', 'level.c', 'level_test.c']
    """
    check_name(name)
    folder = Path(folder)
    if not (len(self_test) == 3 if isinstance(self_test, tuple) else isinstance(self_test, bool)):
        raise TypeError("self_test must be True, False or a tuple (ys, times, inputs).")
    files = [f"{name}.h", f"{name}.c", f"{name}_test.c"][: 3 if self_test else 2]
    for file in files:
        check_replaceable(folder / file, name)

    def texts_of(model: Model, firmware: Firmware) -> list[str]:
        texts = [header(name, firmware), source(name, firmware)]
        if isinstance(self_test, tuple):
            texts.append(self_test_source(name, firmware, given_rows(model, firmware, *self_test)))
        elif self_test:
            texts.append(_simulated_self_test(name, model, firmware, inputs))
        return texts

    texts = in_precision(texts_of, model, method, dtype, inputs, _as_seconds(t0), key)
    return write_files(folder, name, dict(zip(files, texts, strict=True)))


def _simulated_self_test(name: str, model: Model, firmware: Firmware, example: Inputs) -> str:
    if any(slot.is_real for slot in firmware.function.inputs):
        with contextlib.suppress(NumericalError):  # Only the example's inputs are sure to be valid.
            rows = simulated_rows(model, firmware, example, varied=True)
            return self_test_source(name, firmware, rows)
    return self_test_source(name, firmware, simulated_rows(model, firmware, example, varied=False))


def _as_seconds(t0: float | None) -> float | None:
    if t0 is None:
        return None
    seconds = np.asarray(as_numbers(t0, "t0"))
    if seconds.ndim or not np.isfinite(seconds):
        raise ValueError(f"t0 must be one finite number of seconds; got {t0}.")
    return float(seconds)
