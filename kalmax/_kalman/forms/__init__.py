"""Forms: how a covariance is stored. Each is a linear Kalman filter that knows nothing of rules."""

from .base import AbstractForm
from .covariance import CovarianceForm, SequentialForm
from .information import InformationForm
from .potter import PotterForm
from .sqrt import SqrtForm
from .ud import UDForm

FORMS: dict[str, AbstractForm] = {
    "covariance": CovarianceForm(),
    "sequential": SequentialForm(),
    "sqrt": SqrtForm(),
    "potter": PotterForm(),
    "ud": UDForm(),
    "information": InformationForm(),
}
