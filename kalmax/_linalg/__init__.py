"""Small-matrix kernels: the only layer that knows about sizes and devices."""

from .basic import (
    all_finite,
    beyond_round_off,
    diagonal,
    diagonal_matrix,
    difference,
    flushed,
    flushed_product,
    outer,
    prefix_sums,
    round_off,
    safe_divide,
    safe_sqrt,
    symmetrise,
    total,
)
from .batches import in_chunks, with_derivative_of, with_tangent_of
from .cholesky import (
    cholesky,
    covariance_slack,
    invert_lower,
    is_covariance,
    log_diagonal,
    whitener,
)
from .evidence import Evidence
from .exponential import exact_step
from .fusion import slope_at_zero, stored
from .loops import bounded_while, fold, in_any_member
from .product import gram, matmul, sandwich
from .spread import Spread, with_infinities
from .triangular import downdate, orthogonalise, split_off, triangularise

__all__ = [
    "Evidence",
    "Spread",
    "all_finite",
    "beyond_round_off",
    "bounded_while",
    "cholesky",
    "covariance_slack",
    "diagonal",
    "diagonal_matrix",
    "difference",
    "downdate",
    "exact_step",
    "flushed",
    "flushed_product",
    "fold",
    "gram",
    "in_any_member",
    "in_chunks",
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
    "slope_at_zero",
    "split_off",
    "stored",
    "symmetrise",
    "total",
    "triangularise",
    "whitener",
    "with_derivative_of",
    "with_infinities",
    "with_tangent_of",
]
