"""Both filters for ``Unicycle`` and ``RangeBearing``, in three kernels a step.

Each tensor that a call takes costs time, so they are packed. A *belief* is the covariance with the
mean below it, (..., 1, rows, 3); its axis of length 1 meets that of the landmarks. A *drive* is
(v, ω, dt), and a *reading* is (range, bearing, whether it was seen).
"""

import torch
from torch import Tensor

from ..autograd.fuse import fuse
from . import invariant, planar
from .gaussian import condition, log_normaliser, propagate

# Of a belief whose mean is a state, and of one whose mean is a pose.
STATE_ROWS, POSE_ROWS = 4, 6


def pack(mean: Tensor, cov: Tensor, rows: int) -> Tensor:
    mean = mean.unsqueeze(-2) if rows == STATE_ROWS else mean
    batch = torch.broadcast_tensors(mean[..., 0, 0], cov[..., 0, 0])[0].shape
    return torch.cat([cov.expand(*batch, -1, -1), mean.expand(*batch, -1, -1)], dim=-2)


def unpack(belief: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    return belief[..., 3, :] if rows == STATE_ROWS else belief[..., 3:, :], belief[..., :3, :]


def with_last(vectors: Tensor, last: Tensor) -> Tensor:
    """(..., 2) and (...) to (..., 3)."""
    return torch.stack(torch.broadcast_tensors(*vectors.unbind(-1), last.to(vectors.dtype)), dim=-1)


@fuse(("rows", 3), 3, 2)
def predict(belief: Tensor, drive: Tensor, std: Tensor, *, rows: int) -> Tensor:
    (mean, cov), control, dt = unpack(belief, rows), drive[:2], drive[2]
    if rows == STATE_ROWS:
        moved, (F, Q) = planar.straight_step.jacobians(mean, control, dt, argnums=(0, 1))
        mean = planar.wrap_last(moved)
    else:
        mean, F, Q = invariant.along_arc(mean, *planar.arc.jacobians(control, dt))
    return pack(mean, propagate(cov, F, Q * std), rows)


def _whitened(
    belief: Tensor, landmark: Tensor, reading: Tensor, std: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """H and the residual for noise of unit variance; zeros for a landmark that was not seen."""
    mean, is_seen = unpack(belief, rows)[0], reading[2] != 0
    expected, H = planar.linearised_reading(
        mean if rows == STATE_ROWS else invariant.as_state(mean), landmark
    )
    H = H if rows == STATE_ROWS else invariant.in_own_frame(H, mean)
    # Replaced before any arithmetic, since even a zero gradient times NaN is NaN.
    residual = planar.wrap_last(reading[:2].where(is_seen, 0) - expected)
    return H.where(is_seen, 0) / std[:, None], residual.where(is_seen, 0) / std


@fuse(("rows", 3), 2, 3, 2)
def _evidence(
    belief: Tensor, landmark: Tensor, reading: Tensor, std: Tensor, *, rows: int
) -> Tensor:
    H, residual = _whitened(belief, landmark, reading, std, rows)
    return H.T @ torch.cat([H, residual[:, None]], dim=1)


@fuse(("rows", 3), (3, 4))
def _correct(belief: Tensor, evidence: Tensor, *, rows: int) -> tuple[Tensor, Tensor]:
    mean, cov = unpack(belief, rows)
    correction, cov, surprise = condition(cov, evidence[:, :3], evidence[:, 3])
    if rows == STATE_ROWS:
        mean = planar.wrap_last(mean + correction)
    else:
        mean, cov = invariant.corrected(mean, cov, correction)
    return pack(mean, cov, rows), torch.cat([correction, surprise[None]])


def update(
    belief: Tensor, landmarks: Tensor, readings: Tensor, std: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """The new belief, and its correction with the surprise behind it, (..., 1, 4)."""
    evidence = _evidence.summed(belief, landmarks, readings, std, rows=rows, keepdim=True)
    return _correct(belief, evidence, rows=rows)


@fuse(("rows", 3), 2, 3, 2, 3)
def _misfit(
    belief: Tensor, landmark: Tensor, reading: Tensor, std: Tensor, correction: Tensor, *, rows: int
) -> Tensor:
    H, residual = _whitened(belief, landmark, reading, std, rows)
    return (residual - H @ correction).square().sum() / 2 - reading[2] * log_normaliser(std)


def run(
    belief: Tensor,
    drives: Tensor,
    readings: Tensor,
    landmarks: Tensor,
    stds: tuple[Tensor, Tensor],
    rows: int,
) -> tuple[Tensor, Tensor]:
    """Beliefs (T, ..., rows, 3) and the log-likelihood, from drives and readings with T first."""
    steps = []
    for drive, seen in zip(drives.contiguous(), readings.contiguous(), strict=True):
        prior = predict(belief, drive, stds[0], rows=rows)
        belief, change = update(prior, landmarks, seen, stds[1], rows)
        steps.append((prior, belief, change))
    priors, beliefs, changes = (torch.stack(each) for each in zip(*steps, strict=True))
    misfits = _misfit.summed(priors, landmarks, readings, stds[1], changes[..., :3], rows=rows)
    return beliefs.squeeze(-3), -(misfits + changes[..., 0, 3] / 2).sum(0)
