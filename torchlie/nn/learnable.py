"""A layer that holds poses as parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import check_same_device, widened
from ..fusion import fuse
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
    """Project a pose on to the group, unless it is there to within rounding already."""
    pose = group.compose(pose, group.identity(dtype=pose.dtype))  # This sets the last row.
    projected, size = group.project(pose), pose[: group.dim, : group.dim].abs().amax()
    is_off_group = (projected - pose).abs().amax() > 8 * torch.finfo(pose.dtype).eps * size
    return projected.where(is_off_group, pose)


class LearnablePoses(KeepsPrecision, GroupModule):
    """Poses to optimise, held as `base exp(twist)` with a fixed base and a learned twist.

    Whatever an optimiser does to the twist, the poses stay on the group. Weight decay pulls them
    towards the base.

    Args:
        initial: The starting poses, `(..., n, n)`. They are copied and, if rounded, projected.
        frozen: The indices of poses that must not move, such as the one that fixes the gauge.
        side: For `world_T_body`, "right" puts the twist in the body's frame. "left" puts it in the
            world's frame, as `exp(twist) base`.
        group: The group of the poses, such as `SE3` or `SO3`.
        sparse: Whether the gradient holds only the poses that were used, as `SparseAdam` needs.

    Attributes:
        twist: The parameter, `(..., dof)`, which starts at zero.
        base: The buffer of base poses, `(..., n, n)`.
        frozen: The boolean buffer, of the batch shape, that marks the frozen poses.

    Raises:
        ValueError: If `initial` is not in the group, or is a single pose and `sparse` is set.

    Example:
        >>> from torchlie import SE3
        >>> from torchlie.nn import LearnablePoses
        >>> cameras = LearnablePoses(SE3.random(10), frozen=[0])
        >>> cameras([3, 7]).shape
        torch.Size([2, 4, 4])
    """

    _settings = ("side",)
    _precise = ("base",)
    base: Tensor
    frozen: Tensor

    # These defaults also serve layers that were pickled before the attributes existed.
    sparse = False
    _narrow_dtype: torch.dtype | None = None  # The poses get this dtype if the base is wider.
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
        base = self._checked_base("initial", initial)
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
        """Compute the current poses.

        Args:
            indices: An integer, slice, list, index tensor or mask into the batch. By default, all.

        Returns:
            The chosen poses, `(..., n, n)`.
        """
        chosen = ... if indices is None else indices
        twist = rows.sparse_rows(self.twist, chosen) if self.sparse else self.twist[chosen]
        base, frozen = self.base[chosen], self.frozen[chosen]
        poses = _moved(base, twist, frozen, group=self.group, side=self.side)
        if self._narrow_dtype is None:
            return poses
        return poses.to(torch.promote_types(self._narrow_dtype, twist.dtype))

    def __len__(self) -> int:
        """Return the length of the first batch axis."""
        return len(self.frozen)

    def __bool__(self) -> bool:
        """Count as true, as every module does, even with no poses."""
        return True

    @torch.inference_mode(False)  # Otherwise the twist could never be trained again.
    def extend(self, more: Tensor) -> None:
        """Add poses along the first batch axis. An optimiser that holds the twist keeps working.

        Args:
            more: The new poses, `(M, ..., n, n)`, or one item without the axis M.

        Raises:
            ValueError: If they are not in the group, or their shape or device does not fit.
            RuntimeError: If the twist is pruned, parametrized, or wrapped by DDP or FSDP.
        """
        self._check_own_twist("extend", may_be_sharded=False)
        if rows.is_replicated(self.twist):
            raise RuntimeError(
                "LearnablePoses.extend: DistributedDataParallel has fixed the twist's size. Delete "
                "the wrapper, extend on every rank, and wrap the model again"
            )
        base = self._checked_base("more", more)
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
        self._update_output_dtype()

    def freeze(self, indices: Indices) -> None:
        """Hold poses where they are now, whatever the optimiser's momentum.

        Args:
            indices: An integer, slice, list, index tensor or mask into the batch.

        Raises:
            RuntimeError: If the twist is pruned, parametrized or a gathered copy of its shards.
        """
        self._set_frozen("freeze", indices, True)

    def unfreeze(self, indices: Indices) -> None:
        """Let poses move again, from where they are now.

        Args:
            indices: An integer, slice, list, index tensor or mask into the batch.

        Raises:
            RuntimeError: If the twist is pruned, parametrized or a gathered copy of its shards.
        """
        self._set_frozen("unfreeze", indices, False)

    def rebase(self) -> None:
        """Fold the twist into the base and reset it to zero. The poses stay as they are.

        Raises:
            RuntimeError: If the twist is pruned, parametrized or a gathered copy of its shards.
        """
        self._fold("rebase", torch.ones_like(self.frozen))

    def extra_repr(self) -> str:
        """Describe the settings for `print`."""
        return super().extra_repr() + ", sparse=True" * self.sparse

    def _set_frozen(self, action: str, indices: Indices, frozen: bool) -> None:
        chosen = torch.zeros_like(self.frozen)
        chosen[indices] = True
        self._fold(action, chosen)
        self.frozen.masked_fill_(chosen, frozen)

    @torch.no_grad()
    def _fold(self, action: str, chosen: Tensor) -> None:
        """Move the twists of the `chosen` poses into their bases."""
        self._check_own_twist(action, may_be_sharded=True)
        twist = rows.gathered(self.twist)
        poses = _moved(self.base, twist, self.frozen, group=self.group, side=self.side)
        poses = _on_group(poses, group=self.group)
        self.base.copy_(torch.where(chosen[..., None, None], poses, self.base))
        rows.overwrite(self.twist, twist.masked_fill(chosen.unsqueeze(-1), 0))

    def _checked_base(self, name: str, poses: Tensor) -> Tensor:
        self.group.validate(poses, name=name)
        return _on_group(widened(poses.detach()), group=self.group)

    def _check_own_twist(self, action: str, may_be_sharded: bool) -> None:
        """Refuse to change a copy of the twist, since the poses would jump when it is dropped."""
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
            self._update_output_dtype()
        return self

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._update_output_dtype()

    def _update_output_dtype(self) -> None:
        dtype = self.twist.dtype
        self._narrow_dtype = None if dtype == self.base.dtype else dtype
        what = "the poses that LearnablePoses returns (its base is kept)"
        warn_of_rounding(what, self.base, dtype)
