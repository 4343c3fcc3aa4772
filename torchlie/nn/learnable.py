"""Poses as parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import check_same_device, widened
from ..autograd.fuse import fuse
from ..groups import SE3, LieGroup
from ..groups.base import Side, checked_side
from . import rows
from .module import GroupModule
from .precision import KeepsPrecision, warn_of_rounding

Indices = int | slice | Sequence[int] | Tensor


@fuse("group", "group.dof", ())
def _moved(
    base: Tensor, twist: Tensor, frozen: Tensor, *, group: type[LieGroup], side: Side
) -> Tensor:
    # Masking the twist, not its gradient, also stops momentum from moving a frozen pose.
    return group.plus(base, twist.masked_fill(frozen, 0), side)


@fuse("group")
def _on_group(pose: Tensor, *, group: type[LieGroup]) -> Tensor:
    """Projected, unless that would only stir the last bits."""
    pose = group.compose(pose, group.identity(dtype=pose.dtype))  # with its bottom row
    projected, size = group.project(pose), pose[: group.dim, : group.dim].abs().amax()
    return projected.where(
        (projected - pose).abs().amax() > 8 * torch.finfo(pose.dtype).eps * size, pose
    )


class LearnablePoses(KeepsPrecision, GroupModule):
    """Poses ``base exp(twist)``: a fixed base and a learned twist that starts at zero.

    Whatever an optimiser does to the twist, the poses stay on the group, and weight decay pulls
    them towards the base. ``initial`` (..., n, n) is validated, copied and, if rounded, projected.
    ``frozen`` indexes poses that must not move, such as the one that fixes the gauge. With
    ``sparse`` the gradient names only the poses that were asked for, as ``SparseAdam`` needs.
    """

    _settings = ("side",)
    _precise = ("base",)
    base: Tensor
    frozen: Tensor

    # Also what a layer that was pickled without them has.
    sparse = False
    _narrow_dtype: torch.dtype | None = None  # of the poses, where the base is wider
    _was_sharded = False

    def __init__(
        self,
        initial: Tensor,
        frozen: Indices | None = None,
        *,
        side: Side = "right",
        group: type[LieGroup] = SE3,
        sparse: bool = False,
    ) -> None:
        super().__init__(group)
        self.side, self.sparse = checked_side(side), bool(sparse)
        base = self._checked("initial", initial)
        batch = initial.shape[:-2]
        if sparse and not batch:
            raise ValueError("LearnablePoses: sparse=True needs poses (N, n, n), got a single one")
        self.twist = nn.Parameter(initial.new_zeros((*batch, group.dof)))
        self.register_buffer("base", base)
        self.register_buffer("frozen", initial.new_zeros(batch, dtype=torch.bool))
        self._narrow_dtype = None if base.dtype == initial.dtype else initial.dtype
        if frozen is not None:
            self.freeze(frozen)

    def forward(self, indices: Indices | None = None) -> Tensor:
        """All poses, or those at ``indices`` of the batch: (..., n, n)."""
        chosen = ... if indices is None else indices
        twist = rows.sparse_rows(self.twist, chosen) if self.sparse else self.twist[chosen]
        poses = _moved(
            self.base[chosen], twist, self.frozen[chosen], group=self.group, side=self.side
        )
        if self._narrow_dtype is None:
            return poses
        return poses.to(torch.promote_types(self._narrow_dtype, twist.dtype))

    def __len__(self) -> int:
        """The length of the first batch axis."""
        return len(self.frozen)

    def __bool__(self) -> bool:
        """True, as any module is, however few poses it has."""
        return True

    @torch.inference_mode(False)  # or the twist could never be trained again
    def extend(self, more: Tensor) -> None:
        """Add poses along the first batch axis. An optimiser that holds the twist goes on."""
        self._check_own_twist("extend", may_be_sharded=False)
        if rows.is_replicated(self.twist):
            raise RuntimeError(
                "LearnablePoses.extend: DistributedDataParallel has fixed the twist's size. Delete "
                "the wrapper, extend on every rank, and wrap the model again"
            )
        base = self._checked("more", more)
        if base.dim() == self.base.dim() - 1:
            base = base.unsqueeze(0)
        if self.frozen.dim() == 0 or base.shape[1:] != self.base.shape[1:]:
            raise ValueError(
                f"LearnablePoses.extend: poses of shape {tuple(more.shape)} cannot be added along "
                f"the first batch axis of {tuple(self.base.shape)}"
            )
        check_same_device("LearnablePoses.extend", [self.base, base])
        dtype, values = self.base.dtype, torch.cat([self.base, base])
        rows.grow(self.twist, len(base))
        self.frozen = torch.cat([self.frozen, self.frozen.new_zeros(base.shape[:-2])])
        self.base = values.to(dtype)
        self._restore("base", values)
        self._note_precision()

    def freeze(self, indices: Indices) -> None:
        """Hold these poses where they are now."""
        self._set_frozen("freeze", indices, True)

    def unfreeze(self, indices: Indices) -> None:
        """Let these poses move on from where they are now."""
        self._set_frozen("unfreeze", indices, False)

    def rebase(self) -> None:
        """Fold the twist into the base and reset it to zero. The poses stay as they are."""
        self._fold("rebase", torch.ones_like(self.frozen))

    def extra_repr(self) -> str:
        return super().extra_repr() + ", sparse=True" * self.sparse

    def _set_frozen(self, action: str, indices: Indices, frozen: bool) -> None:
        chosen = torch.zeros_like(self.frozen)
        chosen[indices] = True
        self._fold(action, chosen)
        self.frozen.masked_fill_(chosen, frozen)

    @torch.no_grad()
    def _fold(self, action: str, chosen: Tensor) -> None:
        self._check_own_twist(action, may_be_sharded=True)
        twist = rows.gathered(self.twist)
        poses = _moved(self.base, twist, self.frozen, group=self.group, side=self.side)
        poses = _on_group(poses, group=self.group)
        self.base.copy_(torch.where(chosen[..., None, None], poses, self.base))
        rows.overwrite(self.twist, twist.masked_fill(chosen.unsqueeze(-1), 0))

    def _checked(self, name: str, poses: Tensor) -> Tensor:
        self.group.validate(poses, name=name)
        return _on_group(widened(poses.detach()), group=self.group)

    def _check_own_twist(self, action: str, may_be_sharded: bool) -> None:
        """A change to a copy of the twist would be lost, and the poses would jump."""
        where = f"LearnablePoses.{action}"
        if "twist" not in self._parameters or self.twist.shape[:-1] != self.frozen.shape:
            raise RuntimeError(
                f"{where}: the twist is computed from other parameters. Call {action} before the "
                "layer is wrapped, pruned or parametrized"
            )
        if self._was_sharded and not may_be_sharded:
            raise RuntimeError(f"{where}: the twist is sharded. Call {action} before fully_shard")
        if self._was_sharded and not rows.is_sharded(self.twist):
            raise RuntimeError(
                f"{where}: the twist is a gathered copy of its shards. First call reshard() on the "
                "module that fully_shard was given"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        # FSDP swaps the shards for a plain copy and back, and nothing marks the copy as one.
        if name == "twist" and rows.is_sharded(value):
            self._was_sharded = True
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = self.twist.dtype, self.base.dtype
        super()._apply(fn, recurse)
        if (self.twist.dtype, self.base.dtype) != before:
            self._note_precision()
        return self

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._note_precision()

    def _note_precision(self) -> None:
        dtype = self.twist.dtype
        self._narrow_dtype = None if dtype == self.base.dtype else dtype
        warn_of_rounding(
            "the poses that LearnablePoses returns (its base is kept)", self.base, dtype
        )
