"""What a Gaussian method has chosen: a rule, a form, and how to vary the textbook filter."""

import dataclasses
from typing import Any, Self

from .._model.model import Model, sensors_of
from .._spaces.spaces import angle_indices
from .diffuse import InformationForm
from .forms.base import AbstractForm
from .forms.covariance import CovarianceForm
from .forms.potter import PotterForm
from .forms.sequential import SequentialForm
from .forms.sqrt import SqrtForm
from .forms.ud import UDForm
from .rules.base import AbstractRule

FORMS: dict[str, AbstractForm] = {
    "covariance": CovarianceForm(),
    "sequential": SequentialForm(),
    "sqrt": SqrtForm(),
    "potter": PotterForm(),
    "ud": UDForm(),
    "information": InformationForm(),
}


@dataclasses.dataclass(frozen=True)
class KalmanSettings:
    """The options are those of `AbstractGaussianMethod`."""

    name: str  # of the method, for error messages
    rule: AbstractRule
    form: AbstractForm
    iterations: int
    damping: float
    fading: float
    consider: tuple[int | str, ...]
    fixed_gain: Any = None
    linear_only: bool = False

    @property
    def optimal(self) -> bool:
        """Whether the gain is the Kalman gain."""
        return not self.consider and self.fixed_gain is None

    @property
    def in_covariance_form(self) -> bool:
        return self.form is FORMS["covariance"]

    def with_optimal_gain(self) -> Self:
        return dataclasses.replace(self, consider=(), fixed_gain=None)

    def recentres(self, model: Model) -> bool:
        """A linear model is the same about any point, so it can leave a flat prior's anchor alone."""
        return not (is_plain_linear(model) and self.optimal)

    def anchored(self, model: Model, belief: Any) -> Any:
        """The belief as predict and update take it. Only a flat prior is changed: see `diffuse.py`."""
        return self.form.anchored(belief, self.recentres(model))


def is_plain_linear(model: Model) -> bool:
    """Whether the model is linear without wrapping, so that it needs no linearisation points."""
    spaces = [model.space, *(sensor.space for sensor in sensors_of(model).values())]
    return model.linear and not any(angle_indices(space) for space in spaces)
