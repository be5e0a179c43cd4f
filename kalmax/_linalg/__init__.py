"""Small-matrix kernels: the only layer that knows about sizes and devices."""

from .basic import (
    all_finite,
    diagonal,
    diagonal_matrix,
    difference,
    fold,
    outer,
    prefix_sums,
    round_off,
    safe_divide,
    safe_sqrt,
    symmetrise,
    total,
)
from .cholesky import (
    cholesky,
    covariance_slack,
    invert_lower,
    is_covariance,
    log_diagonal,
    whitener,
)
from .product import gram, matmul, sandwich
from .spread import Spread, drop_residue
from .triangular import downdate, orthogonalise, triangularise

__all__ = [
    "Spread",
    "all_finite",
    "cholesky",
    "covariance_slack",
    "diagonal",
    "diagonal_matrix",
    "difference",
    "downdate",
    "drop_residue",
    "fold",
    "gram",
    "invert_lower",
    "is_covariance",
    "log_diagonal",
    "matmul",
    "orthogonalise",
    "outer",
    "prefix_sums",
    "round_off",
    "safe_divide",
    "safe_sqrt",
    "sandwich",
    "symmetrise",
    "total",
    "triangularise",
    "whitener",
]
