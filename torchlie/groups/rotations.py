"""The rotation groups SO2 and SO3, and the conversions of SO3."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from .._utils.checks import Argument, check_element, widened
from ..autograd import SO2Exp, SO2Log, SO3Exp, SO3Log
from ..autograd.function import define
from ..formulas import conversions
from ..formulas.conversions import EULER_SEQUENCES, QUATERNION_ORDERS
from ..formulas.so2 import so2
from ..formulas.so3 import so3
from ..symbolic.linalg import Shape
from .base import LieGroup
from .operations import Calls

Order = Literal["xyzw", "wxyz"]


def _conversions(kind: str, name: str, size: int, *option: str) -> Calls:
    """Define the conversions to and from vectors of `size`, in one order or axis sequence."""

    def call(op: str, result: Shape, **argument: tuple[Shape, ...]) -> Calls:
        formula = partial(getattr(conversions, op), *option)
        return {" ".join([op, *option]): define(f"SO3.{op}", formula, result, None, **argument)}

    from_vector = call(f"from_{kind}", so3.shapes[0], **{name: ((size,),)})
    return from_vector | call(f"to_{kind}", (size,), a=so3.shapes)


class SO2(LieGroup):
    """Rotations in the plane, as matrices `(..., 2, 2)`.

    Tangent vectors are `(..., 1)`, holding θ. `LieGroup` has the methods that all groups share.
    """

    _formulas = so2
    _normals = 2

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Map angles to rotations, by the matrix exponential of `hat(xi)`.

        The result is `[[cos θ, -sin θ], [sin θ, cos θ]]`.

        Args:
            xi: Angles, `(..., 1)`, anticlockwise and in radians. Note the last axis, of length 1.

        Returns:
            Rotation matrices, `(..., 2, 2)`, with the dtype and device of `xi`.

        Raises:
            TypeError: If `xi` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SO2
            >>> SO2.exp(torch.tensor([torch.pi / 2])).round().int().tolist()
            [[0, -1], [1, 0]]
        """
        return SO2Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Map rotations to angles, so that `exp(log(a))` is `a`.

        Values are not checked. A matrix that is slightly off the group, as after rounding, stands
        for the nearest element. For one that is further off, call `project` first.

        Args:
            a: Rotation matrices, `(..., 2, 2)`.

        Returns:
            Angles, `(..., 1)`, anticlockwise and in radians. Note the last axis, of length 1.
            The angle is in (-π, π].

        Raises:
            TypeError: If `a` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SO2
            >>> xi = torch.tensor([0.3], dtype=torch.float64)
            >>> torch.allclose(SO2.log(SO2.exp(xi)), xi)
            True
        """
        return SO2Log._call(a)

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
        return cls.exp(torch.atan2(normals[..., :1], normals[..., 1:]))


class SO3(LieGroup):
    """Rotations in space, as matrices `(..., 3, 3)`.

    Tangent vectors are `(..., 3)`, holding the axis times the angle in radians. `LieGroup` has the
    methods that all groups share.
    """

    _formulas = so3
    _normals = 4

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Map rotation vectors to rotations, by the matrix exponential of `hat(xi)`.

        This is Rodrigues' formula. Gradients are analytic, also at φ = 0.

        Args:
            xi: Rotation vectors, `(..., 3)`, holding φ: the unit axis times the angle in radians,
                by the right-hand rule.

        Returns:
            Rotation matrices, `(..., 3, 3)`, with the dtype and device of `xi`.

        Raises:
            TypeError: If `xi` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SO3
            >>> SO3.exp(torch.tensor([0, 0, torch.pi / 2])).round().int().tolist()
            [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
        """
        return SO3Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Map rotations to rotation vectors, so that `exp(log(a))` is `a`.

        Values are not checked. A matrix that is slightly off the group, as after rounding, stands
        for the nearest element. For one that is further off, call `project` first.

        Args:
            a: Rotation matrices, `(..., 3, 3)`.

        Returns:
            Rotation vectors, `(..., 3)`, holding φ: the unit axis times the angle in radians,
            by the right-hand rule.
            The angle |φ| is in [0, π]. At exactly π, either of φ and -φ may be returned.

        Raises:
            TypeError: If `a` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SO3
            >>> xi = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
            >>> torch.allclose(SO3.log(SO3.exp(xi)), xi)
            True
        """
        return SO3Log._call(a)

    @classmethod
    def from_quaternion(cls, q: Tensor, *, order: Order) -> Tensor:
        """Convert Hamilton quaternions to rotation matrices.

        Args:
            q: Quaternions of any length, `(..., 4)`. A zero one gives NaN.
            order: "xyzw" or "wxyz", where w is the real part. There is no default.

        Returns:
            Rotation matrices, `(..., 3, 3)`.

        Raises:
            ValueError: If `order` is neither of the two.
        """
        return cls._calls["from_quaternion " + _checked_order(order)](q)

    @classmethod
    def to_quaternion(cls, a: Tensor, *, order: Order) -> Tensor:
        """Convert rotation matrices to Hamilton quaternions.

        Args:
            a: Rotation matrices, `(..., 3, 3)`.
            order: "xyzw" or "wxyz", where w is the real part. There is no default.

        Returns:
            Unit quaternions with w >= 0, `(..., 4)`.

        Raises:
            ValueError: If `order` is neither of the two.
        """
        return cls._calls["to_quaternion " + _checked_order(order)](a)

    @classmethod
    def from_euler(cls, angles: Tensor, seq: str, degrees: bool = False) -> Tensor:
        """Convert Euler angles to rotation matrices. As in SciPy, `seq` may also come first.

        Args:
            angles: One angle for each axis, `(..., len(seq))`. A single angle may be a 0-D tensor.
            seq: One to three axes. Lower case, as in "xyz", means fixed (extrinsic) axes, and upper
                case, as in "XYZ", means moving (intrinsic) ones.
            degrees: Whether the angles are in degrees instead of radians.

        Returns:
            Rotation matrices, `(..., 3, 3)`.

        Raises:
            ValueError: If `seq` is no such sequence, or names an axis twice in a row.

        Example:
            >>> import torch
            >>> from torchlie import SO3
            >>> SO3.log(SO3.from_euler(torch.tensor([90.0]), "z", degrees=True))[2]
            tensor(1.5708)
        """
        if isinstance(angles, str):
            angles, seq = seq, angles
        three_axes = _checked_sequence(seq, shortest=1)
        if len(seq) == 1 and isinstance(angles, Tensor) and angles.dim() == 0:
            angles = angles.unsqueeze(-1)
        Argument("angles", ((len(seq),),)).check("SO3.from_euler", angles)
        from_radians = cls._calls["from_euler " + three_axes]
        if len(seq) < 3:
            angles = torch.nn.functional.pad(angles, (0, 3 - len(seq)))
        if not degrees:
            return from_radians(angles)
        # Whole turns are exact in degrees, so they are removed before rounding to radians.
        return from_radians(torch.deg2rad(widened(angles).fmod(360))).to(angles.dtype)

    @classmethod
    def to_euler(cls, a: Tensor, seq: str, degrees: bool = False) -> Tensor:
        """Convert rotation matrices to Euler angles. As in SciPy, `seq` may also come first.

        Args:
            a: Rotation matrices, `(..., 3, 3)`.
            seq: Three axes, fixed as in "xyz" or moving as in "XYZ".
            degrees: Whether to return degrees instead of radians.

        Returns:
            Angles, `(..., 3)`. The first and third are in (-π, π]. The second is in [0, π] if `seq`
            repeats an axis, and in [-π/2, π/2] if not. In gimbal lock the third is zero.

        Raises:
            ValueError: If `seq` is no such sequence, or names an axis twice in a row.
        """
        if isinstance(a, str):
            a, seq = seq, a
        to_radians = cls._calls["to_euler " + _checked_sequence(seq, shortest=3)]
        if not degrees:
            return to_radians(a)
        check_element("SO3.to_euler", "a", cls, a)
        return torch.rad2deg(to_radians(widened(a))).to(a.dtype)

    @classmethod
    def from_6d(cls, columns: Tensor) -> Tensor:
        """Convert two columns to rotation matrices, by Gram-Schmidt orthonormalisation.

        This is the 6D representation of Zhou et al., "On the Continuity of Rotation Representations
        in Neural Networks" (2019).

        Args:
            columns: The first column followed by the second, `(..., 6)`.

        Returns:
            Rotation matrices, `(..., 3, 3)`. Zero or parallel columns give NaN.
        """
        return cls._calls["from_6d"](columns)

    @classmethod
    def to_6d(cls, a: Tensor) -> Tensor:
        """Convert rotation matrices to the 6D representation.

        Args:
            a: Rotation matrices, `(..., 3, 3)`.

        Returns:
            The first column followed by the second, `(..., 6)`.
        """
        return cls._calls["to_6d"](a)

    @classmethod
    def _own_operations(cls) -> Calls:
        calls = _conversions("6d", "columns", 6)
        for order in QUATERNION_ORDERS:
            calls |= _conversions("quaternion", "q", 4, order)
        for seq in EULER_SEQUENCES:
            calls |= _conversions("euler", "angles", 3, seq)
        return calls

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
        return cls.from_quaternion(normals, order="wxyz")


def _checked_order(order: str) -> str:
    if order not in QUATERNION_ORDERS:
        raise ValueError(f"a quaternion's order must be 'xyzw' or 'wxyz', got {order!r}")
    return order


def _checked_sequence(seq: str, shortest: int) -> str:
    """Return a sequence of three axes that starts with `seq`."""
    if isinstance(seq, str) and len(seq) >= shortest:
        for sequence in EULER_SEQUENCES:
            if sequence.startswith(seq):
                return sequence
    raise ValueError(
        f"seq must be {'three' if shortest == 3 else 'up to three'} of 'xyz' (fixed axes) or of "
        f"'XYZ' (moving axes), none twice in a row, got {seq!r}"
    )
