"""What the particle and ensemble filters share."""

import dataclasses
from typing import Any, ClassVar

from .._distributions.belief import AbstractBelief
from .._distributions.particles import Particles
from .._engine.method import AbstractAlgorithm
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._linalg import all_finite
from .._model.model import Model, refuse_sensor_cov, sensor_label, sensors_of
from .innovations import PredictedReadings
from .propagation import MEASURING, key_for


@dataclasses.dataclass
class AbstractParticleAlgorithm(AbstractAlgorithm):
    """An algorithm whose belief is `Particles`."""

    method: Any
    random: ClassVar[bool] = True

    def check(self, model: Model, belief: AbstractBelief) -> None:
        name = type(self.method).__name__
        if model.cross_cov is not None:
            raise ValueError(
                f"{name} draws process and sensor noise apart, so it cannot honour cross_cov. Use "
                "a Gaussian method, or add the shared noise to the state."
            )
        refuse_sensor_cov(model, name)
        for key, sensor in sensors_of(model).items():
            if sensor.underweight is not None:
                raise ValueError(
                    f"{name} cannot honour the underweight of {sensor_label(model, key)}. Remove it, or "
                    "use a Gaussian method."
                )

    def expect(self, belief: Particles, row: RowModel) -> tuple[dict[str, Any], Code]:
        moments, codes = {}, []
        for index, (name, function) in enumerate(row.sensors(belief.mean).items()):
            predicted = PredictedReadings.of(function, belief, key_for(row, MEASURING, index))
            moments[name] = predicted.mean, predicted.covariance().matrix()
            codes += [function.code, fail_unless(all_finite(predicted.offsets), Cause.SENSOR)]
        return moments, first_failure(*codes)
