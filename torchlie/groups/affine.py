"""SE2, SE3 and Sim3: the groups with a translation."""

from typing import ClassVar

from torch import Tensor

from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_float_tensor,
    check_same_device,
    promoted_dtype,
)
from ..autograd import SE2Exp, SE2Log, SE3Exp, SE3Log, Sim3Exp, Sim3Log
from ..autograd.function import define
from ..formulas.affine import AffineFormulas
from ..formulas.se2 import se2
from ..formulas.se3 import se3
from ..formulas.sim3 import sim3
from .base import LieGroup
from .operations import Calls
from .rotations import SO2, SO3, Order


class AffineGroup(LieGroup):
    """Elements are ``[[R, t], [0, 1]]``. The last row of an argument is never read."""

    _formulas: ClassVar[AffineFormulas]
    _rotations: ClassVar[type[LieGroup]]

    @classmethod
    def from_rotation_translation(cls, rotation: Tensor, translation: Tensor) -> Tensor:
        """Rotations (..., dim, dim) and translations (..., dim) to elements (..., n, n)."""
        return cls._calls["join"](rotation, translation)

    @classmethod
    def rotation(cls, a: Tensor) -> Tensor:
        """The rotations (..., dim, dim), as a view of ``a``."""
        cls._element.check(f"{cls.__name__}.rotation", a)
        return a[..., : cls.dim, : cls.dim]

    @classmethod
    def translation(cls, a: Tensor) -> Tensor:
        """The translations (..., dim), as a view of ``a``."""
        cls._element.check(f"{cls.__name__}.translation", a)
        return a[..., : cls.dim, cls.dim]

    @classmethod
    def _own_operations(cls) -> Calls:
        f, label = cls._formulas, f"{cls.__name__}.from_rotation_translation"
        parts = {"rotation": f.linear.shapes, "translation": ((f.dim,),)}
        return {"join": define(label, f.join, f.shapes[0], None, **parts)}

    @classmethod
    def _rotation_part(cls, a: Tensor) -> Tensor:
        return cls.rotation(a)

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
        rotation = cls._rotations._from_normals(normals[..., cls.dim :])
        return cls.from_rotation_translation(rotation, normals[..., : cls.dim])


class SE2(AffineGroup):
    """Rigid motions in the plane: elements (..., 3, 3), twists (..., 3) holding ρx, ρy, θ."""

    _formulas = se2
    _rotations = SO2
    _normals = 4

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Twists (..., 3) to poses (..., 3, 3): ``expm(hat(xi))``."""
        return SE2Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Poses (..., 3, 3) to twists (..., 3), with the angle in (-π, π]."""
        return SE2Log._call(a)


class SE3(AffineGroup):
    """Rigid motions in space: elements (..., 4, 4), twists (..., 6) holding ρ, φ.

    (..., 3, 4) is accepted wherever an element is.
    """

    _formulas = se3
    _rotations = SO3
    _normals = 7

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Twists (..., 6) to poses (..., 4, 4): ``expm(hat(xi))``."""
        return SE3Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Poses (..., 4, 4) to twists (..., 6), with the angle in [0, π]."""
        return SE3Log._call(a)

    @classmethod
    def from_translation_quaternion(cls, t: Tensor, q: Tensor, *, order: Order) -> Tensor:
        """Translations (..., 3) and quaternions (..., 4) of any length to (..., 4, 4)."""
        where = "SE3.from_translation_quaternion"
        Argument("t", ((3,),)).check(where, t)
        Argument("q", ((4,),)).check(where, q)
        check_same_device(where, [t, q])
        broadcast_batches(where, [t.shape[:-1], q.shape[:-1]])
        # Widened first, or a float64 pose would be orthonormal to float32's digits only.
        rotation = SO3.from_quaternion(q.to(promoted_dtype([t, q])), order=order)
        return cls.from_rotation_translation(rotation, t)

    @classmethod
    def to_translation_quaternion(cls, a: Tensor, *, order: Order) -> tuple[Tensor, Tensor]:
        """Poses (..., 4, 4) to new translations (..., 3) and unit quaternions (..., 4), w >= 0."""
        cls._element.check("SE3.to_translation_quaternion", a)
        return cls.translation(a).clone(), SO3.to_quaternion(cls.rotation(a), order=order)


class Sim3(AffineGroup):
    """Similarities: elements (..., 4, 4) with block ``sR``, tangents (..., 7) holding ρ, φ, log s.

    (..., 3, 4) is accepted wherever an element is.
    """

    _formulas = sim3
    _rotations = SO3
    _normals = 8

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Tangents (..., 7) to similarities (..., 4, 4): ``expm(hat(xi))``."""
        return Sim3Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Similarities (..., 4, 4) to tangents (..., 7), with the angle in [0, π]."""
        return Sim3Log._call(a)

    @classmethod
    def from_rotation_translation(
        cls, rotation: Tensor, translation: Tensor, scale: float | Tensor = 1.0
    ) -> Tensor:
        """Rotations (..., 3, 3), translations (..., 3) and scales (...) to (..., 4, 4)."""
        where = "Sim3.from_rotation_translation"
        Argument("rotation", ((3, 3),)).check(where, rotation)
        if not isinstance(scale, (int, float)):
            check_float_tensor(where, "scale", scale)
            if scale.dim() > 0:
                check_same_device(where, [rotation, scale])
                broadcast_batches(where, [rotation.shape[:-2], scale.shape])
                scale = scale[..., None, None]
        return cls._calls["join"](scale * rotation, translation)

    @classmethod
    def rotation(cls, a: Tensor) -> Tensor:
        """The rotations (..., 3, 3), with the scale divided out."""
        return cls._calls["rotation"](a)

    @classmethod
    def scale(cls, a: Tensor) -> Tensor:
        """The scales, of batch shape (...)."""
        return cls._calls["scale"](a).squeeze(-1)

    @classmethod
    def _own_operations(cls) -> Calls:
        return super()._own_operations() | {
            "rotation": define("Sim3.rotation", sim3.rotation, (3, 3), a=sim3.shapes),
            "scale": define("Sim3.scale", sim3.scale, (1,), a=sim3.shapes),
        }

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
        rotation, scale = SO3._from_normals(normals[..., 4:]), (0.5 * normals[..., 3]).exp()
        return cls.from_rotation_translation(rotation, normals[..., :3], scale)
