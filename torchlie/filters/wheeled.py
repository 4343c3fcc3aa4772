"""Fused kernels for both filters with ``Unicycle`` and ``RangeBearing``, three to a step.

They compute what ``_predict`` and ``_update`` in kalman.py do for any model. Each tensor that a
kernel takes costs time, so related values are packed together:

- A belief, (..., rows, 3), is the covariance with the mean below it. The mean is one row for the
  extended filter and three for the invariant one, so ``rows`` also tells the filters apart. In an
  update it has an axis of length 1 before these, which broadcasts against the landmarks.
- A control with its time step is (v, ω, dt).
- A reading is (range, bearing, 1 if it was seen and otherwise 0).
"""

import torch
from torch import Tensor

from ..fusion import fuse
from . import invariant, planar
from .gaussian import condition, log_normaliser, propagate

STATE_ROWS, POSE_ROWS = 4, 6


def pack(mean: Tensor, cov: Tensor, rows: int) -> Tensor:
    """Stack a covariance and a mean into a belief, broadcasting their batches."""
    mean = mean.unsqueeze(-2) if rows == STATE_ROWS else mean
    batch = torch.broadcast_tensors(mean[..., 0, 0], cov[..., 0, 0])[0].shape
    return torch.cat([cov.expand(*batch, -1, -1), mean.expand(*batch, -1, -1)], dim=-2)


def unpack(belief: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Split a belief into its mean and its covariance."""
    return belief[..., 3, :] if rows == STATE_ROWS else belief[..., 3:, :], belief[..., :3, :]


def append_column(vectors: Tensor, last: Tensor) -> Tensor:
    """Append numbers (...) to vectors (..., 2), giving (..., 3)."""
    return torch.stack(torch.broadcast_tensors(*vectors.unbind(-1), last.to(vectors.dtype)), dim=-1)


@fuse(("rows", 3), 3, 2)
def predict(belief: Tensor, control_and_dt: Tensor, std: Tensor, *, rows: int) -> Tensor:
    """Return the belief after one step of the motion model, whose control noise is ``std``."""
    (mean, cov), control, dt = unpack(belief, rows), control_and_dt[:2], control_and_dt[2]
    if rows == STATE_ROWS:
        moved, (F, Q) = planar.euler_step.jacobians(mean, control, dt, argnums=(0, 1))
        mean = planar.wrap_last(moved)
    else:
        mean, F, Q = invariant.move(mean, *planar.unicycle_twist.jacobians(control, dt))
    return pack(mean, propagate(cov, F, Q * std), rows)


def _whitened(
    belief: Tensor, landmark: Tensor, reading: Tensor, std: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Return H and the innovation r divided by the noise, or zeros for an unseen landmark."""
    mean, is_seen = unpack(belief, rows)[0], reading[2] != 0
    state = mean if rows == STATE_ROWS else invariant.as_state(mean)
    expected, H = planar.linearised_reading(state, landmark)
    H = H if rows == STATE_ROWS else invariant.in_body_frame(H, mean)
    # A masked reading is replaced before any arithmetic, since a zero gradient times NaN is NaN.
    residual = planar.wrap_last(reading[:2].where(is_seen, 0) - expected)
    return H.where(is_seen, 0) / std[:, None], residual.where(is_seen, 0) / std


@fuse(("rows", 3), 2, 3, 2)
def _information(
    belief: Tensor, landmark: Tensor, reading: Tensor, std: Tensor, *, rows: int
) -> Tensor:
    """Return one landmark's information matrix and vector side by side, [HᵀH | Hᵀr]."""
    H, residual = _whitened(belief, landmark, reading, std, rows)
    return H.T @ torch.cat([H, residual[:, None]], dim=1)


@fuse(("rows", 3), (3, 4))
def _correct(belief: Tensor, information: Tensor, *, rows: int) -> tuple[Tensor, Tensor]:
    """Apply the Kalman update, given the information summed over the landmarks."""
    mean, cov = unpack(belief, rows)
    correction, cov, prior_cost = condition(cov, information[:, :3], information[:, 3])
    if rows == STATE_ROWS:
        mean = planar.wrap_last(mean + correction)
    else:
        mean, cov = invariant.correct(mean, cov, correction)
    return pack(mean, cov, rows), torch.cat([correction, prior_cost[None]])


def update(
    belief: Tensor, landmarks: Tensor, readings: Tensor, std: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Return the posterior, and the correction with the prior's cost appended, (..., 1, 4)."""
    information = _information.summed(belief, landmarks, readings, std, rows=rows, keepdim=True)
    return _correct(belief, information, rows=rows)


@fuse(("rows", 3), 2, 3, 2, 3)
def _measurement_nll(
    belief: Tensor, landmark: Tensor, reading: Tensor, std: Tensor, correction: Tensor, *, rows: int
) -> Tensor:
    """Return a reading's negative log-likelihood at the corrected mean, in the linearised model."""
    H, residual = _whitened(belief, landmark, reading, std, rows)
    return (residual - H @ correction).square().sum() / 2 - reading[2] * log_normaliser(std)


def run(
    belief: Tensor,
    controls_and_dt: Tensor,
    control_std: Tensor,
    landmarks: Tensor,
    readings: Tensor,
    std: Tensor,
    rows: int,
) -> tuple[Tensor, Tensor]:
    """Filter a sequence, and return the beliefs (..., T, rows, 3) and the log-likelihood (...).

    The belief (..., rows, 3) has the full batch shape, to which the controls (..., T, 3) and the
    readings (..., T, L, 3) broadcast. The measurements' share of the likelihood is computed after
    the loop, for all steps in one kernel.
    """
    batch, belief = belief.shape[:-2], belief.unsqueeze(-3)
    controls_and_dt = controls_and_dt.expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-2)
    readings = readings.expand(*batch, -1, -1, -1).movedim(-3, 0)
    steps = []
    for control, reading in zip(controls_and_dt.contiguous(), readings.contiguous(), strict=True):
        prior = predict(belief, control, control_std, rows=rows)
        belief, correction_and_cost = update(prior, landmarks, reading, std, rows)
        steps.append((prior, belief, correction_and_cost))
    priors, beliefs, stacked = (torch.stack(each) for each in zip(*steps, strict=True))
    corrections, prior_costs = stacked[..., :3], stacked[..., 0, 3]
    nll = _measurement_nll.summed(priors, landmarks, readings, std, corrections, rows=rows)
    return beliefs.squeeze(-3).movedim(0, -3), -(nll + prior_costs / 2).sum(0)
