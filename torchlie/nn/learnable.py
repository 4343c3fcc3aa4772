"""Poses as parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..groups import SE3, LieGroup
from ..groups.base import Side, checked_side
from .module import GroupModule

Indices = int | slice | Sequence[int] | Tensor


class LearnablePoses(GroupModule):
    """Poses ``base exp(twist)``: a fixed base and a learned twist that starts at zero.

    Whatever an optimiser does to the twist, the poses stay on the group, and weight decay pulls
    them towards the base. ``initial`` (..., n, n) is validated, copied and, if rounded, projected.
    ``frozen`` indexes poses that must not move, such as the one that fixes the gauge.
    """

    _settings = ("side",)
    base: Tensor
    frozen: Tensor

    def __init__(
        self,
        initial: Tensor,
        frozen: Indices | None = None,
        *,
        side: Side = "right",
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(group)
        group.validate(initial, name="initial")
        self.side = checked_side(side)
        batch = initial.shape[:-2]
        self.twist = nn.Parameter(initial.new_zeros((*batch, group.dof)))
        self.register_buffer("base", self._on_group(group.plus(initial, self.twist).detach()))
        self.register_buffer("frozen", initial.new_zeros(batch, dtype=torch.bool))
        if frozen is not None:
            self.freeze(frozen)

    def forward(self, indices: Indices | None = None) -> Tensor:
        """All poses, or those at ``indices`` of the batch: (..., n, n)."""
        chosen = ... if indices is None else indices
        base, twist, frozen = self.base[chosen], self.twist[chosen], self.frozen[chosen]
        # Masking the twist, not its gradient, also stops momentum from moving a frozen pose.
        return self.group.plus(base, twist.masked_fill(frozen.unsqueeze(-1), 0), self.side)

    def freeze(self, indices: Indices) -> None:
        """Hold these poses where they are now."""
        self._set_frozen(indices, True)

    def unfreeze(self, indices: Indices) -> None:
        """Let these poses move on from where they are now."""
        self._set_frozen(indices, False)

    def rebase(self) -> None:
        """Fold the twist into the base and reset it to zero. The poses stay as they are."""
        self._fold(torch.ones_like(self.frozen))

    def _set_frozen(self, indices: Indices, frozen: bool) -> None:
        chosen = torch.zeros_like(self.frozen)
        chosen[indices] = True
        self._fold(chosen)
        self.frozen.masked_fill_(chosen, frozen)

    @torch.no_grad()
    def _fold(self, chosen: Tensor) -> None:
        self.base.copy_(torch.where(chosen[..., None, None], self._on_group(self()), self.base))
        self.twist.masked_fill_(chosen.unsqueeze(-1), 0)

    def _on_group(self, poses: Tensor) -> Tensor:
        """Projected, unless that would only stir the last bits."""
        projected, dim = self.group.project(poses), self.group.dim
        change = (projected - poses).abs().amax((-2, -1), keepdim=True)
        size = poses[..., :dim, :dim].abs().amax((-2, -1), keepdim=True)
        return torch.where(change > 8 * torch.finfo(poses.dtype).eps * size, projected, poses)
