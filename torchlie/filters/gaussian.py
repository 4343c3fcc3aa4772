"""The linear algebra of a Kalman filter, for batches of tensors and inside fused functions."""

import math

import torch
from torch import Tensor


def propagate(cov: Tensor, F: Tensor, noise_root: Tensor | None = None) -> Tensor:
    """Return ``F Σ Fᵀ + N Nᵀ``, where N is a square root of the process noise's covariance.

    This is a sum of squares, so rounding cannot make it indefinite.
    """
    result = F @ cov @ F.mT
    return _symmetric(result if noise_root is None else result + noise_root @ noise_root.mT)


def _symmetric(m: Tensor) -> Tensor:
    return (m + m.mT) / 2


def condition(
    cov: Tensor, information_matrix: Tensor, information_vector: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Apply the Kalman update, given the measurements in information form.

    The Jacobian H and the innovation r are whitened, so the noise has unit variance and the
    innovation covariance is S = H Σ Hᵀ + I. By the matrix inversion lemma,

        I - K H = (I + Σ HᵀH)⁻¹,   Σ⁺ = (I - K H) Σ,   K = Σ⁺ Hᵀ,   det S = det(I + Σ HᵀH).

    So only an n×n matrix is inverted, however many readings there are, and Σ may be singular.

    Args:
        cov: The prior covariance Σ, ``(..., n, n)``.
        information_matrix: HᵀH, ``(..., n, n)``.
        information_vector: Hᵀr, ``(..., n)``.

    Returns:
        The correction δ = K r, the posterior covariance, and the prior's cost
        δᵀ Σ⁻¹ δ + log det S. Adding the measurements' cost |r - H δ|² to that gives
        rᵀ S⁻¹ r + log det S, which is -2 times the log-likelihood, up to a constant.
    """
    A = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device) + cov @ information_matrix
    I_minus_KH = torch.linalg.inv_ex(A).inverse
    posterior, Ht_r = I_minus_KH @ cov, information_vector.unsqueeze(-1)
    correction = posterior @ Ht_r
    mahalanobis = ((I_minus_KH.mT @ Ht_r) * correction).sum((-2, -1))  # Σ⁻¹ δ = (I - K H)ᵀ Hᵀ r
    # The Joseph form, (I - K H) Σ (I - K H)ᵀ + K Kᵀ, stays positive in spite of rounding.
    cov = _symmetric(posterior @ I_minus_KH.mT + posterior @ information_matrix @ posterior.mT)
    return correction.squeeze(-1), cov, mahalanobis + torch.linalg.slogdet(A).logabsdet


def log_normaliser(std: Tensor) -> Tensor:
    """Return the constant term in the Gaussian log-density of one reading."""
    return -(std.log() + math.log(math.tau) / 2).sum(-1)


def rounded_covariance(cov: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a covariance, raising its diagonal by just enough that rounding leaves it positive."""
    if cov.dtype == dtype:
        return cov
    margin = cov.shape[-1] * torch.finfo(dtype).eps / 2
    return (cov + margin * cov.diagonal(dim1=-2, dim2=-1).diag_embed()).to(dtype)
