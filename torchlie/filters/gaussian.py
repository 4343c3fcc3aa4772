"""The linear algebra of a Kalman filter."""

import math

import torch
from torch import Tensor


def propagate(cov: Tensor, F: Tensor, noise_root: Tensor) -> Tensor:
    """``F Σ Fᵀ + N Nᵀ``: a sum of squares, so rounding cannot make it indefinite."""
    result = F @ cov @ F.mT + noise_root @ noise_root.mT
    return (result + result.mT) / 2


def condition(cov: Tensor, H: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The correction (..., n), new covariance and the log-likelihood, less its constant.

    ``H`` (..., m, n) and ``residual`` (..., m) are scaled so that the noise is of unit variance.
    Only an n×n matrix is inverted, whatever m is, and Σ may be singular.
    """
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    shrink = eye + cov @ (H.mT @ H)
    kept = torch.linalg.inv_ex(shrink).inverse  # I - K H
    gain = kept @ cov @ H.mT
    residual = residual.unsqueeze(-1)
    correction = gain @ residual
    # The innovation's squared length, as the misfit left over plus the prior's share.
    pull = kept.mT @ (H.mT @ residual)
    distance = (residual - H @ correction).square().sum((-2, -1)) + (pull * correction).sum(
        (-2, -1)
    )
    log_likelihood = -(distance + torch.linalg.slogdet(shrink).logabsdet) / 2
    return correction.squeeze(-1), propagate(cov, kept, gain), log_likelihood  # Joseph's form


def log_normaliser(std: Tensor) -> Tensor:
    """The constant in the log-density of one reading."""
    return -(std.log() + math.log(math.tau) / 2).sum(-1)


def rounded_covariance(cov: Tensor, dtype: torch.dtype) -> Tensor:
    """In ``dtype``, its diagonal raised by just enough that rounding leaves it positive."""
    if cov.dtype == dtype:
        return cov
    margin = cov.shape[-1] * torch.finfo(dtype).eps / 2
    return (cov + margin * cov.diagonal(dim1=-2, dim2=-1).diag_embed()).to(dtype)
