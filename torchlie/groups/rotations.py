"""SO2 and SO3."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from .._utils.checks import Argument, widened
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
    """Both directions between rotations and vectors of ``size``, in one order or sequence."""

    def call(op: str, result: Shape, **argument: tuple[Shape, ...]) -> Calls:
        formula = partial(getattr(conversions, op), *option)
        return {" ".join([op, *option]): define(f"SO3.{op}", formula, result, None, **argument)}

    from_vector = call(f"from_{kind}", so3.shapes[0], **{name: ((size,),)})
    return from_vector | call(f"to_{kind}", (size,), a=so3.shapes)


class SO2(LieGroup):
    """Rotations in the plane: elements (..., 2, 2), tangents (..., 1) holding θ."""

    _formulas = so2
    _normals = 2

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Angles (..., 1) to rotations (..., 2, 2): ``expm(hat(xi))``."""
        return SO2Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Rotations (..., 2, 2) to angles (..., 1), with the angle in (-π, π]."""
        return SO2Log._call(a)

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
        return cls.exp(torch.atan2(normals[..., :1], normals[..., 1:]))


class SO3(LieGroup):
    """Rotations in space: elements (..., 3, 3), tangents (..., 3) holding axis times angle."""

    _formulas = so3
    _normals = 4

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Rotation vectors (..., 3) to rotations (..., 3, 3): ``expm(hat(xi))``."""
        return SO3Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Rotations (..., 3, 3) to rotation vectors (..., 3), with the angle in [0, π]."""
        return SO3Log._call(a)

    @classmethod
    def from_quaternion(cls, q: Tensor, *, order: Order) -> Tensor:
        """Hamilton quaternions (..., 4) of any length to (..., 3, 3). A zero one gives NaN."""
        return cls._calls["from_quaternion " + _checked_order(order)](q)

    @classmethod
    def to_quaternion(cls, a: Tensor, *, order: Order) -> Tensor:
        """Rotations (..., 3, 3) to unit quaternions (..., 4) with w >= 0."""
        return cls._calls["to_quaternion " + _checked_order(order)](a)

    @classmethod
    def from_euler(cls, angles: Tensor, seq: str, degrees: bool = False) -> Tensor:
        """Angles (..., len(seq)) about one, two or three axes to (..., 3, 3).

        As in SciPy, "xyz" turns about fixed axes and "XYZ" about moving ones; the string may come
        first; and for one axis a single angle needs no last axis.
        """
        if isinstance(angles, str):
            angles, seq = seq, angles
        three_axes = _checked_sequence(seq, shortest=1)
        if len(seq) == 1 and isinstance(angles, Tensor) and angles.dim() == 0:
            angles = angles.unsqueeze(-1)
        Argument("angles", ((len(seq),),)).check("SO3.from_euler", angles)
        dtype = angles.dtype
        if len(seq) < 3:
            angles = torch.nn.functional.pad(angles, (0, 3 - len(seq)))
        if not degrees:
            return cls._calls["from_euler " + three_axes](angles)
        # Whole turns are exact in degrees, so they go before the rounding to radians.
        radians = torch.deg2rad(widened(angles).fmod(360))
        return cls._calls["from_euler " + three_axes](radians).to(dtype)

    @classmethod
    def to_euler(cls, a: Tensor, seq: str, degrees: bool = False) -> Tensor:
        """Rotations (..., 3, 3) to angles (..., 3). In gimbal lock the third angle is zero.

        The first and third are in (-π, π]. The second is in [0, π] if ``seq`` repeats an axis
        and in [-π/2, π/2] if not.
        """
        if isinstance(a, str):
            a, seq = seq, a
        to_radians = cls._calls["to_euler " + _checked_sequence(seq, shortest=3)]
        if not degrees:
            return to_radians(a)
        cls._element.check("SO3.to_euler", a)
        return torch.rad2deg(to_radians(widened(a))).to(a.dtype)

    @classmethod
    def from_6d(cls, columns: Tensor) -> Tensor:
        """Two columns, one after the other (..., 6), orthonormalised to (..., 3, 3).

        Zero or parallel columns give NaN.
        """
        return cls._calls["from_6d"](columns)

    @classmethod
    def to_6d(cls, a: Tensor) -> Tensor:
        """Rotations (..., 3, 3) to their first column followed by their second, (..., 6)."""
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
    """A sequence of three axes that starts with ``seq``."""
    if isinstance(seq, str) and len(seq) >= shortest:
        for sequence in EULER_SEQUENCES:
            if sequence.startswith(seq):
                return sequence
    raise ValueError(
        f"seq must be {'three' if shortest == 3 else 'up to three'} of 'xyz' (fixed axes) or of "
        f"'XYZ' (moving axes), none twice in a row, got {seq!r}"
    )
