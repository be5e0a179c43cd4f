"""Mark a starting value as learnable.

A marker stands wherever an array may, and every verb accepts it. It holds an unconstrained value
that stays valid under any gradient step, and `kalmax.fit` changes marked values only.
"""

from ._markers.bounded import bounded
from ._markers.markers import covariance, diagonal, free, partition, positive, resolve, scale
from ._markers.stationary import stationary

__all__ = [
    "bounded",
    "covariance",
    "diagonal",
    "free",
    "partition",
    "positive",
    "resolve",
    "scale",
    "stationary",
]
