"""The groups with a translation: SE2, SE3 and Sim3."""

from typing import ClassVar

from torch import Tensor

from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_element,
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
    """A group of matrices `[[R, t], [0, 1]]`. The last row of an argument is never read."""

    _formulas: ClassVar[AffineFormulas]
    _rotations: ClassVar[type[LieGroup]]

    @classmethod
    def from_rotation_translation(cls, rotation: Tensor, translation: Tensor) -> Tensor:
        """Assemble the poses that take a point p to `R p + t`.

        Args:
            rotation: Rotation matrices R, `(..., dim, dim)`.
            translation: Translations t, `(..., dim)`. The two batch shapes broadcast.

        Returns:
            Poses, `(..., n, n)`.
        """
        return cls._calls["join"](rotation, translation)

    @classmethod
    def rotation(cls, a: Tensor) -> Tensor:
        """Return the rotation part of poses.

        Args:
            a: Poses, `(..., n, n)`.

        Returns:
            Rotation matrices, `(..., dim, dim)`, as a view of `a`.
        """
        check_element(f"{cls.__name__}.rotation", "a", cls, a)
        return a[..., : cls.dim, : cls.dim]

    @classmethod
    def translation(cls, a: Tensor) -> Tensor:
        """Return the translation part: for `world_T_body`, the body's position in the world.

        Args:
            a: Elements, `(..., n, n)`.

        Returns:
            Translations, `(..., dim)`, as a view of `a`.
        """
        check_element(f"{cls.__name__}.translation", "a", cls, a)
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
    """Rigid motions in the plane, as matrices `[[R, t], [0, 1]]` of shape `(..., 3, 3)`.

    Twists are `(..., 3)`, holding ρx, ρy and θ. `LieGroup` has the methods that all groups share.
    """

    _formulas = se2
    _rotations = SO2
    _normals = 4

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Map twists to poses, by the matrix exponential of `hat(xi)`.

        The translation is `t = J(θ) ρ`, which in general equals ρ only if θ is zero.

        Args:
            xi: Twists, `(..., 3)`, holding (ρx, ρy, θ): the translation part, in the unit of the
                pose's translation, and the anticlockwise angle in radians.

        Returns:
            Poses `[[R, t], [0, 1]]`, `(..., 3, 3)`, with the dtype and device of `xi`.

        Raises:
            TypeError: If `xi` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SE2
            >>> SE2.translation(SE2.exp(torch.tensor([1.0, 2.0, 0.0])))
            tensor([1., 2.])
        """
        return SE2Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Map poses to twists, so that `exp(log(a))` is `a`.

        Values are not checked. A matrix that is slightly off the group, as after rounding, stands
        for the nearest element. For one that is further off, call `project` first.

        Args:
            a: Poses `[[R, t], [0, 1]]`, `(..., 3, 3)`.
                The last row is never read.

        Returns:
            Twists, `(..., 3)`, holding (ρx, ρy, θ): the translation part, in the unit of the
            pose's translation, and the anticlockwise angle in radians.
            The angle is in (-π, π].

        Raises:
            TypeError: If `a` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SE2
            >>> xi = torch.tensor([1.0, 2.0, 0.3], dtype=torch.float64)
            >>> torch.allclose(SE2.log(SE2.exp(xi)), xi)
            True
        """
        return SE2Log._call(a)


class SE3(AffineGroup):
    """Rigid motions in space, as matrices `[[R, t], [0, 1]]` of shape `(..., 4, 4)`.

    Twists are `(..., 6)`, holding ρ and then φ. An argument may omit its last row, as
    `(..., 3, 4)`. `LieGroup` has the methods that all groups share.
    """

    _formulas = se3
    _rotations = SO3
    _normals = 7

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Map twists to poses, by the matrix exponential of `hat(xi)`.

        The rotation is `SO3.exp(φ)`, and J is `SO3.left_jacobian`. To build a pose with a given
        translation, use `from_rotation_translation`. Gradients are analytic, also at φ = 0.

        Args:
            xi: Twists, `(..., 6)`, holding (ρx, ρy, ρz, φx, φy, φz). The translation part ρ comes
                first, in the unit of the pose's translation t, and is related to it by
                `t = J(φ) ρ`. The rotation vector φ is the axis times the angle in radians.

        Returns:
            Poses `[[R, t], [0, 1]]`, `(..., 4, 4)`, with the dtype and device of `xi`.

        Raises:
            TypeError: If `xi` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SE3
            >>> pose = SE3.exp(torch.tensor([1.0, 0, 0, 0, 0, torch.pi / 2]))
            >>> SE3.translation(pose)  # The path is a quarter circle of length 1.
            tensor([0.6366, 0.6366, 0.0000])
        """
        return SE3Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Map poses to twists, so that `exp(log(a))` is `a`.

        Values are not checked. A matrix that is slightly off the group, as after rounding, stands
        for the nearest element. For one that is further off, call `project` first.

        Args:
            a: Poses `[[R, t], [0, 1]]`, `(..., 4, 4)` or `(..., 3, 4)`.
                The last row is never read.

        Returns:
            Twists, `(..., 6)`, holding (ρx, ρy, ρz, φx, φy, φz). The translation part ρ comes
            first, in the unit of the pose's translation t, and is related to it by
            `t = J(φ) ρ`. The rotation vector φ is the axis times the angle in radians.
            The angle |φ| is in [0, π]. At exactly π, either of φ and -φ may be returned.

        Raises:
            TypeError: If `a` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import SE3
            >>> xi = torch.tensor([1.0, 2.0, 3.0, 0.1, 0.2, 0.3], dtype=torch.float64)
            >>> torch.allclose(SE3.log(SE3.exp(xi)), xi)
            True
        """
        return SE3Log._call(a)

    @classmethod
    def from_translation_quaternion(cls, t: Tensor, q: Tensor, *, order: Order) -> Tensor:
        """Assemble poses from translations and Hamilton quaternions.

        Args:
            t: Translations, `(..., 3)`.
            q: Quaternions of any length, `(..., 4)`. A zero one gives NaN.
            order: "xyzw" or "wxyz", where w is the real part. There is no default.

        Returns:
            Poses, `(..., 4, 4)`.

        Raises:
            ValueError: If `order` is neither of the two.
        """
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
        """Split poses into translations and Hamilton quaternions.

        Args:
            a: Poses, `(..., 4, 4)`.
            order: "xyzw" or "wxyz", where w is the real part. There is no default.

        Returns:
            A copy of the translations, `(..., 3)`, and unit quaternions with w >= 0, `(..., 4)`.

        Raises:
            ValueError: If `order` is neither of the two.
        """
        check_element("SE3.to_translation_quaternion", "a", cls, a)
        return cls.translation(a).clone(), SO3.to_quaternion(cls.rotation(a), order=order)


class Sim3(AffineGroup):
    """Similarities in space, as matrices `[[sR, t], [0, 1]]` of shape `(..., 4, 4)`.

    Tangent vectors are `(..., 7)`, holding ρ, φ and log s. An argument may omit its last row, as
    `(..., 3, 4)`. `LieGroup` has the methods that all groups share.
    """

    _formulas = sim3
    _rotations = SO3
    _normals = 8

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Map tangents to similarities, by the matrix exponential of `hat(xi)`.

        The translation is `t = J(φ, σ) ρ`, which in general equals ρ only if φ and σ are zero.

        Args:
            xi: Tangents, `(..., 7)`, holding (ρ, φ, σ): three numbers of translation part, in the
                unit of t; the rotation vector, axis times angle in radians; and σ = log s.

        Returns:
            Matrices `[[sR, t], [0, 1]]`, `(..., 4, 4)`, with the dtype and device of `xi`.

        Raises:
            TypeError: If `xi` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import Sim3
            >>> Sim3.scale(Sim3.exp(torch.tensor([0.0, 0, 0, 0, 0, 0, 1])))
            tensor(2.7183)
        """
        return Sim3Exp._call(xi)

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Map similarities to tangents, so that `exp(log(a))` is `a`.

        Values are not checked. A matrix that is slightly off the group, as after rounding, stands
        for the nearest element. For one that is further off, call `project` first.

        Args:
            a: Matrices `[[sR, t], [0, 1]]`, `(..., 4, 4)` or `(..., 3, 4)`.
                The last row is never read.

        Returns:
            Tangents, `(..., 7)`, holding (ρ, φ, σ): three numbers of translation part, in the
            unit of t; the rotation vector, axis times angle in radians; and σ = log s.
            The angle |φ| is in [0, π]. At exactly π, either of φ and -φ may be returned.

        Raises:
            TypeError: If `a` is not a floating-point tensor.
            ValueError: If it has another shape.

        Example:
            >>> import torch
            >>> from torchlie import Sim3
            >>> xi = torch.tensor([1.0, 2.0, 3.0, 0.1, 0.2, 0.3, -0.5], dtype=torch.float64)
            >>> torch.allclose(Sim3.log(Sim3.exp(xi)), xi)
            True
        """
        return Sim3Log._call(a)

    @classmethod
    def from_rotation_translation(
        cls, rotation: Tensor, translation: Tensor, scale: float | Tensor = 1.0
    ) -> Tensor:
        """Assemble the similarities that take a point p to `s R p + t`.

        Args:
            rotation: Rotation matrices R, `(..., 3, 3)`.
            translation: Translations t, `(..., 3)`.
            scale: The positive scale s, as a number or a tensor of batch shape `(...)`.

        Returns:
            Similarities, `(..., 4, 4)`.
        """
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
        """Return the rotation part of similarities, with the scale divided out.

        Args:
            a: Similarities, `(..., 4, 4)`.

        Returns:
            Rotation matrices, `(..., 3, 3)`.
        """
        return cls._calls["rotation"](a)

    @classmethod
    def scale(cls, a: Tensor) -> Tensor:
        """Return the factor by which similarities multiply lengths.

        Args:
            a: Similarities, `(..., 4, 4)`.

        Returns:
            The scales s, of batch shape `(...)`.
        """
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
