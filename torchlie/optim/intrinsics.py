"""Telling an intrinsic matrix from its transpose or a multiple, which would give wrong poses."""

import warnings

import torch
from torch import Tensor

from ..fusion import fuse

_TOLERANCE = 1e-3


@fuse((3, 3))
def is_not_intrinsic(K: Tensor) -> Tensor:
    """Tell whether a matrix is other than upper triangular with a last entry of 1."""
    errors = torch.stack([K[1, 0] / K[1, 1], K[2, 0], K[2, 1], K[2, 2] - 1])
    return (errors.abs() > _TOLERANCE).any()


def warn_unless_intrinsic(where: str, K: Tensor) -> Tensor:
    """Return which matrices (..., 3, 3) are intrinsic, and warn of the first that is not."""
    if (is_wrong := is_not_intrinsic(K.detach())).any():
        warnings.warn(
            f"{where}: K must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]], but is "
            f"{K[is_wrong][0].tolist()}; is it transposed or scaled? Such a problem is marked as "
            "failed",
            stacklevel=4,
        )
    return ~is_wrong
