"""Checks and converts the forms that poses take in a user's file."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlie import SE3, SO3
from torchlie.groups.validation import ROUNDING_TOLERANCE, first_fault

Order = Literal["xyzw", "wxyz"]

_CHECKED_AT_ONCE = 4096

_ROTATIONS, _POSES = ((3, 3), (4,)), ((4, 4), (3, 4), (7,))
_CONVERSIONS = {
    (16,): "save {key}.reshape(-1, 4, 4)",
    (12,): "save {key}.reshape(-1, 3, 4)",
    (9,): "save {key}.reshape(-1, 3, 3)",
    (8,): "if the first column is a time stamp, save {key}[:, 1:]",
    (6,): "if these are twists, save torchlie.SE3.exp(torch.tensor({key}))",
    (3,): "if these are rotation vectors, save torchlie.SO3.exp(torch.tensor({key}))",
    (4, 3): "if these are transposed, save {key}.swapaxes(1, 2)",
}
_REMEDIES = {
    "transposed": "if so, save {key}.swapaxes(1, 2)",
    "reflection": "negate one axis, as in {key}[:, :3, 2] *= -1, in the rows that are left-handed",
    "orthonormal": "to take the nearest, save torchlie.{group}.project(torch.tensor({key}))",
}


@dataclass(frozen=True)
class StoredPoses:
    """A file's poses in their stored form and dtype."""

    array: np.ndarray  # (N, ...), each row in one of the shapes of _POSES or _ROTATIONS
    translations: np.ndarray | None  # (N, 3), beside an array of rotations
    order: Order | None
    drop_translations: bool = False  # This is set for a model of rotations alone.

    @property
    def rotations_only(self) -> bool:
        """Whether ``matrices`` gives rotations without translations."""
        lacks_them = self.array.shape[1:] in _ROTATIONS and self.translations is None
        return lacks_them or self.drop_translations

    def matrices(self, rows: np.ndarray) -> Tensor:
        """Return these rows projected on to the group, in float64: (n, 4, 4) or (n, 3, 3)."""
        values = _float64(self.array[rows])
        if values.dim() == 3:
            poses = (SO3 if values.shape[1:] == (3, 3) else SE3).project(values)
        else:
            assert self.order is not None
            if values.shape[1] == 4:
                poses = SO3.from_quaternion(values, order=self.order)
            else:
                poses = SE3.from_translation_quaternion(*values.split([3, 4], 1), order=self.order)
        if self.translations is not None:
            poses = SE3.from_rotation_translation(poses, _float64(self.translations[rows]))
        return poses[:, :3, :3] if self.drop_translations else poses

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows' stored numbers, (n, k) in float64, with a quaternion's w last."""
        values = self.array[rows].reshape(len(rows), -1)
        if self.array.ndim == 2 and self.order == "wxyz":
            values[:, -4:] = np.roll(values[:, -4:], -1, axis=1)
        if self.translations is not None:
            values = np.hstack([self.translations[rows], values])
        return np.ascontiguousarray(values, np.float64)

    def check(self, key: str) -> None:
        """Raise a ValueError with the first fault in the array called ``key``, and its remedy."""
        self._check_form(key)
        if self.array.shape[1:] == (7,) and _quaternion_comes_first(self.array):
            raise ValueError(
                f"the unit quaternions are in {key}[:, :4], and the translation must come first: "
                f"save numpy.roll({key}, 3, axis=1)"
            )
        check = self._check_matrices if self.array.ndim == 3 else self._check_quaternions
        for start in range(0, len(self.array), _CHECKED_AT_ONCE):
            check(key, start, _float64(self.array[start : start + _CHECKED_AT_ONCE]))

    def _check_form(self, key: str) -> None:
        shape = self.array.shape[1:]
        if shape not in _POSES + _ROTATIONS:
            advice = _CONVERSIONS.get(shape, "save one pose in each row").format(key=key)
            if 1 in shape:
                advice = f"save {key}.squeeze()"
            raise ValueError(
                f"{key} must have shape (N, 4, 4), (N, 3, 4) or (N, 7), or for rotations "
                f"(N, 3, 3) or (N, 4), got {self.array.shape}: {advice}"
            )
        if len(shape) == 1 and self.order is None:
            raise ValueError(
                f"{key} must have shape (N, 4, 4), or the order of its quaternions be named: add "
                "--data.quaternion_order xyzw (as in TUM, ROS and SciPy) or wxyz (EuRoC, COLMAP)"
            )
        if self.translations is not None and shape in _POSES:
            raise ValueError(f"{key} holds translations already: add --data.translations_key null")

    def _check_matrices(self, key: str, start: int, values: Tensor) -> None:
        group = SO3 if values.shape[1:] == (3, 3) else SE3
        if fault := first_fault(group, values, ROUNDING_TOLERANCE):
            remedy = next((r for sign, r in _REMEDIES.items() if sign in fault.cause), "drop it")
            raise ValueError(
                f"{key}[{start + fault.position[0]}] is not in {group.__name__}: {fault.cause} "
                f"({remedy.format(key=key, group=group.__name__)})"
            )

    def _check_quaternions(self, key: str, start: int, values: Tensor) -> None:
        lengths = values[:, -4:].norm(dim=1)
        if len(bad := ((lengths - 1).abs() > ROUNDING_TOLERANCE).nonzero()):
            row, last_four = int(bad[0]), f"{key}[:, -4:]"
            if lengths[row] == 0:
                remedy = "drop that row"
            else:
                norm = f"numpy.linalg.norm({last_four}, axis=1, keepdims=True)"
                remedy = f"if the columns are right, run {last_four} /= {norm}"
            raise ValueError(
                f"the quaternion in {key}[{start + row}] has length {lengths[row]:.3g}, not 1: "
                + remedy
            )


def _quaternion_comes_first(array: np.ndarray) -> bool:
    """Tell whether the unit quaternions of an array (N, 7) are in its first four columns.

    In a small motion, w and a translation also have nearly unit length, so both ends are compared.
    """
    first, last = (
        abs(np.einsum("ij,ij->i", end, end, dtype=float, casting="unsafe") ** 0.5 - 1).max()
        for end in (array[:, :4], array[:, 3:])
    )
    if last > ROUNDING_TOLERANCE:
        return bool(first <= ROUNDING_TOLERANCE)
    w_is_rounded_to_1 = (abs(array[:, 3]) == 1).all()  # Short translations then fit by chance.
    return bool(last > max(100 * first, 1e-6) and not w_is_rounded_to_1)


def _float64(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, np.float64, order="C"))
