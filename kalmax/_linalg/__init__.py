"""Kernels for small matrices, spelt so that XLA compiles a filter's loop as one piece."""

from .basic import (
    all_finite,
    beyond_round_off,
    cancellation,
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
from .cholesky import (
    cholesky,
    covariance_slack,
    invert_lower,
    is_covariance,
    log_diagonal,
    whitener,
)
from .exponential import exact_step
from .lazy_covariance import LazyCovariance, with_infinities
from .least_squares import SquareRootInformation, null_terms
from .product import gram, matmul, sandwich
from .subspace import Echelon, Stretch
from .triangular import downdate, orthogonalise, split_off, triangularise
