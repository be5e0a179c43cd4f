"""What may come between linearising a reading and conditioning on it, and what follows a correction.

Each stage is one file. A model that does not have it never enters that file.
"""

from collections.abc import Callable

from ..._engine.row import UpdateResult
from ..._model.joint import JointReading
from ..._spaces.spaces import AbstractSpace, resets
from ..forms.base import AbstractForm, Belief
from ..measurement import Pending, Prior
from .gate import gate
from .reset import reset
from .reweight import reweight
from .underweight import underweight

Edit = Callable[[Pending, Prior], Pending]
Sequel = Callable[[AbstractForm, AbstractSpace, Belief, UpdateResult], UpdateResult]
"""From the form, the state's space, the prediction and its update, to a new update."""


def edits_of(joint: JointReading, gating: bool) -> list[Edit]:
    """The stages of these readings, in order. Only an update's first pass is `gating`."""
    readings = joint.readings.values()
    needed = {
        underweight: any(reading.sensor.underweight is not None for reading in readings),
        gate: gating and any(reading.sensor.gate is not None for reading in readings),
        reweight: any(reading.adapts for reading in readings),
    }
    return [stage for stage, is_needed in needed.items() if is_needed]


def sequels_of(space: AbstractSpace) -> list[Sequel]:
    """The stages that follow a correction, in order."""
    return [reset] if resets(space) else []
