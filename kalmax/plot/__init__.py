"""Pictures of results. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

They need the `plot` extra. `times` labels the horizontal axis, and is the row number by default. A
state is chosen by its index, or by its name if the model has names.
"""

from ._estimates import all_errors, errors, estimates, mixture, track
from ._studies import nees, nis, sigmas
from ._tuning import autocorrelation, backtest, innovations, loss

__all__ = [
    "all_errors",
    "autocorrelation",
    "backtest",
    "errors",
    "estimates",
    "innovations",
    "loss",
    "mixture",
    "nees",
    "nis",
    "sigmas",
    "track",
]
