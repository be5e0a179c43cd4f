"""A frame of inputs may hold columns of text or dates that the model does not read."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmax as kx

from ..assertions import close

FRAME = pd.DataFrame({"note": list("abc"), "id": [2, 0, 1], "day": pd.Timestamp(0), "push": 4})
TABLE = jnp.array([10.0, 20.0, 30.0])


def model(**options):
    return kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1, **options))


READERS = {
    "name": (model(offset=lambda step: TABLE[step.u["id"]]), FRAME, [30, 10, 20]),
    "position": (model(offset=lambda step: step.u[1] + step.u[-1]), FRAME, [6, 4, 5]),
    "control": (model(control=[[1, 2]]), FRAME, [10, 8, 9]),
    "whole": (model(offset=lambda step: jnp.sum(step.u)), FRAME, [6, 4, 5]),
    "last": (model(offset=lambda step: step.u[0]), FRAME[["id", "note"]], [2, 0, 1]),
}


@pytest.mark.parametrize("name", READERS)
def test_the_other_columns_are_read_as_ever(name):
    each, frame, expected = READERS[name]
    close(-kx.filter(each, np.zeros(3), inputs=frame).innovation[:, 0], expected)
    live = kx.Live(each, inputs=frame.iloc[0])
    live.step(0.0, u=frame.iloc[2])
    close(live.nis, expected[2] ** 2)


@pytest.mark.parametrize("key", ["note", 0])
def test_a_column_of_text_cannot_be_read(key):
    with pytest.raises(KeyError, match=r"'note'.* column of numbers"):
        kx.filter(model(offset=lambda step: step.u[key]), np.zeros(3), inputs=FRAME)


def test_merge_drops_text_that_comes_last():
    log = kx.merge({"a": ([0, 1, 2], [0.0, 0.0, 0.0])}, FRAME[["id", "note"]])
    close(log.inputs[:, 0], [2, 2, 0])
