"""The base class with the operations that all groups share."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from .._utils.checks import FLOAT_DTYPES, check_element, working_dtype
from ..formulas.group import GroupFormulas
from . import means, sequences, validation
from .operations import Calls, shared_operations

Side = Literal["right", "left"]
Device = torch.device | str | None


class LieGroup:
    """A matrix Lie group, whose methods are called on the class: `SE3.exp(xi)`.

    Elements are plain tensors `(..., n, n)`, tangent vectors are `(..., dof)`, and points are
    `(..., dim)`. Batch shapes broadcast. SE3 and Sim3 also accept elements `(..., 3, 4)`.

    | group | elements `(n, n)` | tangents `(dof,)` |
    | ----- | ----------------- | ----------------- |
    | SO2   | `(2, 2)`          | `(1,)`: θ         |
    | SE2   | `(3, 3)`          | `(3,)`: ρx, ρy, θ |
    | SO3   | `(3, 3)`          | `(3,)`: φ         |
    | SE3   | `(4, 4)`          | `(6,)`: ρ, φ      |
    | Sim3  | `(4, 4)`          | `(7,)`: ρ, φ, σ   |

    ρ is the translation part, in the unit of the elements' translations. The angle θ and the
    rotation vector φ (axis times angle) are in radians, and σ is the log of the scale.

    Gradients are Euclidean: one number for each entry. Every method raises `TypeError` for a wrong
    type or dtype, and `ValueError` for a wrong shape or mixed devices. Only `validate` reads
    values. The notation follows Solà, Deray and Atchuthan, "A micro Lie theory for state
    estimation in robotics" (2018).

    Attributes:
        dof: The degrees of freedom, which is the length of a tangent vector.
        dim: The dimension of the space that the group acts on, 2 or 3.
        matrix_size: The number n of an element's rows and columns.
    """

    dof: ClassVar[int]
    dim: ClassVar[int]
    matrix_size: ClassVar[int]

    _formulas: ClassVar[GroupFormulas]
    _normals: ClassVar[int]  # This many standard normal numbers make one random element.
    _calls: ClassVar[Calls]
    _shapes: ClassVar[tuple[tuple[int, ...], ...]]  # torch 2.9's Dynamo needs them on the class.

    def __init_subclass__(cls) -> None:
        if "_formulas" in vars(cls):
            f = cls._formulas
            cls.dof, cls.dim, cls.matrix_size = f.dof, f.dim, f.shapes[0][0]
            cls._shapes = f.shapes
            cls._calls = shared_operations(cls.__name__, f) | cls._own_operations()

    def __init__(self, *args: object, **kwargs: object) -> None:
        name = type(self).__name__
        raise TypeError(f"{name} has no instances: elements are tensors, as from {name}.exp(xi)")

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """Map tangent vectors to elements, by the matrix exponential of `hat(xi)`.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            Elements, `(..., n, n)`.
        """
        raise NotImplementedError

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """Map elements to tangent vectors, so that `exp(log(a))` is `a`.

        Args:
            a: Elements, `(..., n, n)`.
                A matrix slightly off the group stands for the nearest element.

        Returns:
            Tangent vectors, `(..., dof)`. The angle is in [0, π], or (-π, π] in the plane.
        """
        raise NotImplementedError

    @classmethod
    def hat(cls, xi: Tensor) -> Tensor:
        """Write tangent vectors as matrices of the Lie algebra.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            Matrices, `(..., n, n)`. In SE3 they are `[[φ×, ρ], [0, 0]]`.
        """
        return cls._calls["hat"](xi)

    @classmethod
    def vee(cls, m: Tensor) -> Tensor:
        """Write matrices of the Lie algebra as tangent vectors, which undoes `hat`.

        Args:
            m: Matrices of the Lie algebra, `(..., n, n)`.

        Returns:
            Tangent vectors, `(..., dof)`, translation part first.
        """
        return cls._calls["vee"](m)

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        """Multiply elements: `compose(a_T_b, b_T_c)` is `a_T_c`.

        Args:
            a: The left factors, `(..., n, n)`, which act on a point last.
            b: The right factors, `(..., n, n)`, which act on a point first.

        Returns:
            The products `a b`, `(..., n, n)`.
        """
        return cls._calls["compose"](a, b)

    @classmethod
    def inverse(cls, a: Tensor) -> Tensor:
        """Invert elements: `inverse(a_T_b)` is `b_T_a`.

        Args:
            a: Elements, `(..., n, n)`. The transpose of a rotation is taken as its inverse.

        Returns:
            The inverses `a⁻¹`, `(..., n, n)`.
        """
        return cls._calls["inverse"](a)

    @classmethod
    def between(cls, a: Tensor, b: Tensor) -> Tensor:
        """Compute relative poses: `between(world_T_a, world_T_b)` is `a_T_b`.

        Args:
            a: The reference poses, `(..., n, n)`.
            b: The poses to express in the frame of `a`, `(..., n, n)`.

        Returns:
            The products `a⁻¹ b`, `(..., n, n)`.
        """
        return cls._calls["between"](a, b)

    @classmethod
    def act(cls, a: Tensor, points: Tensor) -> Tensor:
        """Transform points: `R p + t`.

        Args:
            a: Elements such as `world_T_body`, `(..., n, n)`.
            points: Points in the body's frame, `(..., dim)`. To move N points by each of B poses,
                give `(B, 1, n, n)` and `(B, N, dim)`.

        Returns:
            The points in the world's frame, `(..., dim)`.

        Example:
            >>> import torch
            >>> from torchlie import SE3
            >>> SE3.act(SE3.random(5)[:, None], torch.randn(5, 100, 3)).shape
            torch.Size([5, 100, 3])
        """
        return cls._calls["act"](a, points)

    @classmethod
    def plus(cls, a: Tensor, xi: Tensor, side: Side = "right") -> Tensor:
        """Move elements by a tangent step: `a exp(xi)`, or on the left `exp(xi) a`.

        | group | elements `(n, n)` | tangents `(dof,)` |
        | ----- | ----------------- | ----------------- |
        | SO2   | `(2, 2)`          | `(1,)`: θ         |
        | SE2   | `(3, 3)`          | `(3,)`: ρx, ρy, θ |
        | SO3   | `(3, 3)`          | `(3,)`: φ         |
        | SE3   | `(4, 4)`          | `(6,)`: ρ, φ      |
        | Sim3  | `(4, 4)`          | `(7,)`: ρ, φ, σ   |

        ρ is the translation part, in the unit of the elements' translations. The angle θ and the
        rotation vector φ (axis times angle) are in radians, and σ is the log of the scale.

        Args:
            a: The elements to start from, such as `world_T_body`, `(..., n, n)`.
            xi: The steps, `(..., dof)`. Their batch shape broadcasts against that of `a`.
            side: With "right", the step is in the body's frame. With "left", it is in the world's
                frame, and turns about the world's origin.

        Returns:
            The moved elements, `(..., n, n)`. `minus(result, a, side)` gives `xi` back, if that
            turns by less than π.

        Raises:
            TypeError: If `a` or `xi` is not a floating-point tensor.
            ValueError: If shapes or devices do not match, or `side` is not "right" or "left".

        Example:
            >>> import torch
            >>> from torchlie import SE3
            >>> a = SE3.exp(torch.tensor([0.0, 0, 0, 0, 0, torch.pi / 2]))  # Its x is world y.
            >>> step = torch.tensor([1.0, 0, 0, 0, 0, 0])
            >>> SE3.translation(SE3.plus(a, step)).round().int().tolist()
            [0, 1, 0]
            >>> SE3.translation(SE3.plus(a, step, "left")).round().int().tolist()
            [1, 0, 0]
        """
        return cls._calls["plus_" + checked_side(side)](a, xi)

    @classmethod
    def minus(cls, a: Tensor, b: Tensor, side: Side = "right") -> Tensor:
        """Find the tangent step from `b` to `a`: `log(b⁻¹ a)`, or on the left `log(a b⁻¹)`.

        Args:
            a: The elements to arrive at, `(..., n, n)`.
            b: The elements to start from, such as `world_T_body`, `(..., n, n)`.
            side: With "right", the step is in the body's frame; with "left", in the world's.

        Returns:
            The steps `xi` for which `plus(b, xi, side)` is `a`, `(..., dof)`, translation part
            first, with angles in radians.

        Raises:
            ValueError: If `side` is not "right" or "left".

        Example:
            >>> import torch
            >>> from torchlie import SE3
            >>> a, b = SE3.random(2, dtype=torch.float64)
            >>> torch.allclose(SE3.plus(b, SE3.minus(a, b)), a)
            True
        """
        return cls._calls["minus_" + checked_side(side)](a, b)

    @classmethod
    def adjoint(cls, a: Tensor) -> Tensor:
        """Compute the matrix that takes tangent vectors from the body's frame to the world's.

        Args:
            a: Elements such as `world_T_body`, `(..., n, n)`.

        Returns:
            The matrices Ad with `exp(Ad xi) = a exp(xi) a⁻¹`, `(..., dof, dof)`.
        """
        return cls._calls["adjoint"](a)

    @classmethod
    def ad(cls, xi: Tensor) -> Tensor:
        """Compute the matrix of the Lie bracket with a tangent vector.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            The matrices ad with `ad η = vee([hat(xi), hat(η)])`, `(..., dof, dof)`.
        """
        return cls._calls["ad"](xi)

    @classmethod
    def left_jacobian(cls, xi: Tensor) -> Tensor:
        """Compute the left Jacobian of the exponential map, in closed form.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            The matrices J with `exp(xi + δ) ≈ exp(J δ) exp(xi)`, `(..., dof, dof)`.
        """
        return cls._calls["left_jacobian"](xi)

    @classmethod
    def right_jacobian(cls, xi: Tensor) -> Tensor:
        """Compute the right Jacobian of the exponential map, in closed form.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            The matrices J with `exp(xi + δ) ≈ exp(xi) exp(J δ)`, `(..., dof, dof)`.
        """
        return cls._calls["right_jacobian"](xi)

    @classmethod
    def left_jacobian_inverse(cls, xi: Tensor) -> Tensor:
        """Compute the inverse of the left Jacobian, which is singular at whole turns.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            The matrices J⁻¹ with `log(exp(δ) exp(xi)) ≈ xi + J⁻¹ δ`, `(..., dof, dof)`.
        """
        return cls._calls["left_jacobian_inverse"](xi)

    @classmethod
    def right_jacobian_inverse(cls, xi: Tensor) -> Tensor:
        """Compute the inverse of the right Jacobian, which is singular at whole turns.

        Args:
            xi: Tangent vectors, `(..., dof)`, translation part first, with angles in radians.

        Returns:
            The matrices J⁻¹ with `log(exp(xi) exp(δ)) ≈ xi + J⁻¹ δ`, `(..., dof, dof)`.
        """
        return cls._calls["right_jacobian_inverse"](xi)

    @classmethod
    def project(cls, m: Tensor) -> Tensor:
        """Find the element that is nearest to a matrix in the Frobenius norm.

        Args:
            m: Any matrices, `(..., n, n)`.

        Returns:
            Elements, `(..., n, n)`. Translations are unchanged.
        """
        return cls._calls["project"](m)

    @classmethod
    def interpolate(
        cls, a: Tensor, b: Tensor, t: float | Tensor, *, separate: bool = False
    ) -> Tensor:
        """Interpolate along the screw motion from `a` to `b`: `a exp(t log(a⁻¹ b))`.

        Args:
            a: The elements at t = 0, `(..., n, n)`.
            b: The elements at t = 1, `(..., n, n)`.
            t: A number, or a tensor of batch shape `(...)`. Values outside [0, 1] extrapolate.
            separate: Whether the translation follows a straight line instead.

        Returns:
            The interpolated elements, `(..., n, n)`.

        Example:
            >>> import torch
            >>> from torchlie import SE3
            >>> SE3.interpolate(SE3.identity(), SE3.random(), torch.linspace(0, 1, 9)).shape
            torch.Size([9, 4, 4])
        """
        return sequences.interpolate(cls, a, b, t, separate)

    @classmethod
    def cumulative_compose(cls, a: Tensor, dim: int = 0) -> Tensor:
        """Compute the running products `a₀, a₀a₁, a₀a₁a₂, ...` along a batch axis.

        Args:
            a: Elements, such as the steps of an odometer, `(..., n, n)`.
            dim: The batch axis. Only batch axes count, so -1 is the last of them.

        Returns:
            The products, `(..., n, n)`. Each is renormalised, so none drifts off the group.

        Raises:
            ValueError: If the batch has no axis `dim`.
            RuntimeError: Under `torch.jit.trace`, which would fix the length.
        """
        return sequences.cumulative_compose(cls, a, dim)

    @classmethod
    def mean(
        cls, a: Tensor, weights: Tensor | None = None, dim: int = 0, *, separate: bool = False
    ) -> Tensor:
        """Compute the bi-invariant mean, the m with `Σ wᵢ log(m⁻¹ aᵢ) = 0`.

        It is unique only while the rotations lie within a quarter turn of some centre.

        Args:
            a: Elements, `(..., n, n)`.
            weights: Floats, counts or a mask, which need not sum to one. They are `(N,)` along the
                axis, or broadcast against the batch shape. An element of weight zero is left out,
                even if it is NaN.
            dim: The batch axis. Only batch axes count, so -1 is the last of them.
            separate: Whether the translation is the arithmetic mean of the translations instead.

        Returns:
            The means, `(..., n, n)` without that axis. Where all weights are zero, the identity.

        Raises:
            ValueError: If the axis is missing or empty, or the weights do not fit the batch.
        """
        return means.mean(cls, a, weights, dim, separate)

    @classmethod
    def identity(
        cls, *shape: int | Sequence[int], dtype: torch.dtype | None = None, device: Device = None
    ) -> Tensor:
        """Make identity elements.

        Args:
            *shape: The batch shape, as integers or as one sequence. Omit it for one element.
            dtype: A floating-point dtype; by default, torch's default.
            device: The device; by default, torch's default.

        Returns:
            Identity matrices, `(*shape, n, n)`.
        """
        eye = torch.eye(cls.matrix_size, dtype=cls._float_dtype(dtype), device=device)
        return eye.repeat(*cls._batch_shape(shape), 1, 1)

    @classmethod
    def random(
        cls,
        *shape: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw elements with uniform rotations and standard normal translations.

        The log of Sim3's scale is normal, with a standard deviation of 0.5.

        Args:
            *shape: The batch shape, as integers or as one sequence. Omit it for one element.
            dtype: A floating-point dtype; by default, torch's default.
            device: The device; by default, torch's default.
            generator: The source of random numbers; by default, torch's global one.

        Returns:
            Elements, `(*shape, n, n)`.
        """
        batch, dtype = cls._batch_shape(shape), cls._float_dtype(dtype)
        size = (*batch, cls._normals)
        normals = torch.randn(size, dtype=working_dtype(dtype), device=device, generator=generator)
        return cls._from_normals(normals).to(dtype)

    @classmethod
    def validate(cls, a: Tensor, *, tolerance: float | None = None, name: str = "a") -> None:
        """Check that matrices belong to the group. This reads values, so it waits for the GPU.

        Args:
            a: The matrices to check, `(..., n, n)`.
            tolerance: The largest error allowed in an entry of `RᵀR`, and in the last row. The
                default, 1e-3 (more in half precision), admits rounding to four decimals.
            name: What the error message calls `a`.

        Raises:
            ValueError: If any is not an element. It gives the first such index and the cause.
        """
        check_element(f"{cls.__name__}.validate", name, cls, a)
        if fault := validation.first_fault(cls, a, tolerance):
            index = f"[{', '.join(map(str, fault.position))}]" if fault.position else ""
            raise ValueError(f"{name}{index} is not in {cls.__name__}: {fault.cause}")

    @classmethod
    def _own_operations(cls) -> Calls:
        """Return the operations that this group has beyond the shared ones."""
        return {}

    @classmethod
    def _rotation_part(cls, a: Tensor) -> Tensor:
        """Return the part of an element that must be orthonormal."""
        return a

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
        """Turn standard normal numbers `(..., _normals)` into random elements."""
        raise NotImplementedError

    @classmethod
    def _float_dtype(cls, dtype: torch.dtype | None) -> torch.dtype:
        if dtype is not None and dtype not in FLOAT_DTYPES:
            raise TypeError(f"{cls.__name__}: dtype must be a floating-point one, got {dtype}")
        return dtype or torch.get_default_dtype()

    @classmethod
    def _batch_shape(cls, shape: Sequence[int | Sequence[int]]) -> tuple[int, ...]:
        sizes = shape[0] if len(shape) == 1 and isinstance(shape[0], (tuple, list)) else shape
        if not all(isinstance(size, (int, torch.SymInt, Tensor)) for size in sizes):
            raise TypeError(f"{cls.__name__}: a batch shape must be integers, got {shape}")
        if any(isinstance(size, int) and size < 0 for size in sizes):
            raise ValueError(f"{cls.__name__}: a batch shape cannot be negative, got {shape}")
        return tuple(sizes)  # type: ignore[arg-type]


def checked_side(side: Side) -> Side:
    """Return `side`, or raise `ValueError` if it is neither "right" nor "left"."""
    if side not in ("right", "left"):
        raise ValueError(f"side must be 'right' or 'left', got {side!r}")
    return side
