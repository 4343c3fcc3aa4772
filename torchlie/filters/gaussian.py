"""The linear algebra of a Kalman filter, for batches of tensors and inside fused functions."""

import math

import torch
from torch import Tensor


def propagate(cov: Tensor, F: Tensor, noise_root: Tensor | None = None) -> Tensor:
    """``F Σ Fᵀ + N Nᵀ``: a sum of squares, so rounding cannot make it indefinite."""
    result = F @ cov @ F.mT
    return _symmetric(result if noise_root is None else result + noise_root @ noise_root.mT)


def _symmetric(m: Tensor) -> Tensor:
    return (m + m.mT) / 2


def condition(cov: Tensor, information: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The correction δ (..., n), the new covariance and the surprise, from ``HᵀH`` and ``Hᵀr``.

    H and the residual r are scaled so that the noise is of unit variance. Only an n×n matrix is
    inverted, however many readings there are, and Σ may be singular. The log-likelihood is, but
    for its constant, minus half of the surprise and the misfit ``|r - Hδ|²`` together.
    """
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    shrink = eye + cov @ information
    kept = torch.linalg.inv_ex(shrink).inverse  # I - K H
    gain, pull = kept @ cov, pull.unsqueeze(-1)
    correction = gain @ pull
    surprise = ((kept.mT @ pull) * correction).sum((-2, -1)) + torch.linalg.slogdet(
        shrink
    ).logabsdet
    cov = _symmetric(gain @ kept.mT + gain @ information @ gain.mT)  # Joseph's form
    return correction.squeeze(-1), cov, surprise


def log_normaliser(std: Tensor) -> Tensor:
    """The constant in the log-density of one reading."""
    return -(std.log() + math.log(math.tau) / 2).sum(-1)


def rounded_covariance(cov: Tensor, dtype: torch.dtype) -> Tensor:
    """In ``dtype``, its diagonal raised by just enough that rounding leaves it positive."""
    if cov.dtype == dtype:
        return cov
    margin = cov.shape[-1] * torch.finfo(dtype).eps / 2
    return (cov + margin * cov.diagonal(dim1=-2, dim2=-1).diag_embed()).to(dtype)
