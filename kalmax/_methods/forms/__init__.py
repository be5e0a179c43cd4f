"""Forms: how uncertainty is stored. Each is a linear Gaussian filter that knows nothing of rules."""

from .base import AbstractForm
from .covariance import CovarianceForm
from .information import InformationForm
from .potter import PotterForm
from .sequential import SequentialForm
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
