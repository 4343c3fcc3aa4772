"""The vocabulary that all groups share."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from .._utils.checks import FLOAT_DTYPES, Argument, check_element, working_dtype
from ..formulas.group import GroupFormulas
from . import means, sequences, validation
from .operations import Calls, shared_operations

Side = Literal["right", "left"]
Device = torch.device | str | None


class LieGroup:
    """A matrix Lie group. Call its methods on the class: ``SE3.exp(xi)``.

    Elements are plain tensors ``(..., n, n)``, with n the ``matrix_size``. Tangent vectors are
    ``(..., dof)``, translation first, and points are ``(..., dim)``. Batch shapes broadcast.
    Gradients are Euclidean. Only ``validate`` looks at values.
    """

    dof: ClassVar[int]
    dim: ClassVar[int]
    matrix_size: ClassVar[int]

    _formulas: ClassVar[GroupFormulas]
    _normals: ClassVar[int]  # how many ``_from_normals`` turns into one random element
    _calls: ClassVar[Calls]
    _element: ClassVar[Argument]
    _shapes: ClassVar[tuple[tuple[int, ...], ...]]  # its own, where torch 2.9's Dynamo finds them

    def __init_subclass__(cls) -> None:
        if "_formulas" in vars(cls):
            f = cls._formulas
            cls.dof, cls.dim, cls.matrix_size = f.dof, f.dim, f.shapes[0][0]
            cls._element, cls._shapes = Argument("a", f.shapes), f.shapes
            cls._calls = shared_operations(cls.__name__, f) | cls._own_operations()

    def __init__(self, *args: object, **kwargs: object) -> None:
        name = type(self).__name__
        raise TypeError(f"{name} has no instances: elements are tensors, as from {name}.exp(xi)")

    @classmethod
    def exp(cls, xi: Tensor) -> Tensor:
        """The matrix exponential of ``hat(xi)``: (..., dof) to (..., n, n)."""
        raise NotImplementedError

    @classmethod
    def log(cls, a: Tensor) -> Tensor:
        """The inverse of ``exp``: (..., n, n) to (..., dof).

        The angle is in [0, π], or (-π, π] in the plane. A matrix slightly off the group gives
        the log of the nearest element.
        """
        raise NotImplementedError

    @classmethod
    def hat(cls, xi: Tensor) -> Tensor:
        """The algebra matrix of a tangent vector: (..., dof) to (..., n, n)."""
        return cls._calls["hat"](xi)

    @classmethod
    def vee(cls, m: Tensor) -> Tensor:
        """The inverse of ``hat``: (..., n, n) to (..., dof)."""
        return cls._calls["vee"](m)

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        """``a b``, (..., n, n): ``compose(a_T_b, b_T_c)`` is ``a_T_c``."""
        return cls._calls["compose"](a, b)

    @classmethod
    def inverse(cls, a: Tensor) -> Tensor:
        """``a⁻¹``, (..., n, n)."""
        return cls._calls["inverse"](a)

    @classmethod
    def between(cls, a: Tensor, b: Tensor) -> Tensor:
        """``a⁻¹ b``, (..., n, n)."""
        return cls._calls["between"](a, b)

    @classmethod
    def act(cls, a: Tensor, points: Tensor) -> Tensor:
        """Points (..., dim) moved by ``a``. For N points a pose: (B, 1, n, n) on (B, N, dim)."""
        return cls._calls["act"](a, points)

    @classmethod
    def plus(cls, a: Tensor, xi: Tensor, side: Side = "right") -> Tensor:
        """``a exp(xi)``, or on the left ``exp(xi) a``: (..., n, n)."""
        return cls._calls["plus_" + checked_side(side)](a, xi)

    @classmethod
    def minus(cls, a: Tensor, b: Tensor, side: Side = "right") -> Tensor:
        """``log(b⁻¹ a)``, or on the left ``log(a b⁻¹)``: the (..., dof) step from b to a."""
        return cls._calls["minus_" + checked_side(side)](a, b)

    @classmethod
    def adjoint(cls, a: Tensor) -> Tensor:
        """The (..., dof, dof) matrix with ``exp(adjoint(a) xi) = a exp(xi) a⁻¹``."""
        return cls._calls["adjoint"](a)

    @classmethod
    def ad(cls, xi: Tensor) -> Tensor:
        """The (..., dof, dof) matrix of the Lie bracket with ``xi``."""
        return cls._calls["ad"](xi)

    @classmethod
    def left_jacobian(cls, xi: Tensor) -> Tensor:
        """The (..., dof, dof) matrix J with ``exp(xi + δ) ≈ exp(J δ) exp(xi)``."""
        return cls._calls["left_jacobian"](xi)

    @classmethod
    def right_jacobian(cls, xi: Tensor) -> Tensor:
        """The (..., dof, dof) matrix J with ``exp(xi + δ) ≈ exp(xi) exp(J δ)``."""
        return cls._calls["right_jacobian"](xi)

    @classmethod
    def left_jacobian_inverse(cls, xi: Tensor) -> Tensor:
        """The inverse of ``left_jacobian``, (..., dof, dof); singular at whole turns."""
        return cls._calls["left_jacobian_inverse"](xi)

    @classmethod
    def right_jacobian_inverse(cls, xi: Tensor) -> Tensor:
        """The inverse of ``right_jacobian``, (..., dof, dof); singular at whole turns."""
        return cls._calls["right_jacobian_inverse"](xi)

    @classmethod
    def project(cls, m: Tensor) -> Tensor:
        """The element nearest to any matrix (..., n, n) in the Frobenius norm."""
        return cls._calls["project"](m)

    @classmethod
    def interpolate(
        cls, a: Tensor, b: Tensor, t: float | Tensor, *, separate: bool = False
    ) -> Tensor:
        """``a exp(t log(a⁻¹ b))``, (..., n, n). ``t`` is a number or a tensor of batch shape.

        That is a screw motion. With ``separate`` the translation follows a straight line.
        """
        return sequences.interpolate(cls, a, b, t, separate)

    @classmethod
    def cumulative_compose(cls, a: Tensor, dim: int = 0) -> Tensor:
        """``a₀, a₀a₁, a₀a₁a₂, ...`` along a batch axis (-1 is the last), kept on the group."""
        return sequences.cumulative_compose(cls, a, dim)

    @classmethod
    def mean(
        cls, a: Tensor, weights: Tensor | None = None, dim: int = 0, *, separate: bool = False
    ) -> Tensor:
        """The bi-invariant mean over a batch axis: the m with ``Σ wᵢ log(m⁻¹ aᵢ) = 0``.

        ``weights`` is (N,) along that axis, or broadcasts against the batch shape. They need
        not sum to one, and may be a mask. An element with no weight is left out even if it is NaN,
        and with no weight at all the mean is the identity. With ``separate`` the translation is
        the plain mean of the translations.
        """
        return means.mean(cls, a, weights, dim, separate)

    @classmethod
    def identity(
        cls, *shape: int | Sequence[int], dtype: torch.dtype | None = None, device: Device = None
    ) -> Tensor:
        """Identities, (*shape, n, n)."""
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
        """Elements (*shape, n, n) with uniform rotations and standard normal translations.

        The log of Sim3's scale is normal, with a standard deviation of 0.5.
        """
        batch, dtype = cls._batch_shape(shape), cls._float_dtype(dtype)
        size = (*batch, cls._normals)
        normals = torch.randn(size, dtype=working_dtype(dtype), device=device, generator=generator)
        return cls._from_normals(normals).to(dtype)

    @classmethod
    def validate(cls, a: Tensor, *, tolerance: float | None = None, name: str = "a") -> None:
        """Raise ``ValueError``, naming the first bad index of ``name``, unless all are elements.

        The default tolerance, 1e-3 (more in half precision), admits matrices rounded to four
        decimals. This reads values, so it waits for the GPU.
        """
        check_element(f"{cls.__name__}.validate", name, cls, a)
        if fault := validation.first_fault(cls, a, tolerance):
            index = f"[{', '.join(map(str, fault.position))}]" if fault.position else ""
            raise ValueError(f"{name}{index} is not in {cls.__name__}: {fault.cause}")

    @classmethod
    def _own_operations(cls) -> Calls:
        return {}

    @classmethod
    def _rotation_part(cls, a: Tensor) -> Tensor:
        return a

    @classmethod
    def _from_normals(cls, normals: Tensor) -> Tensor:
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
    if side not in ("right", "left"):
        raise ValueError(f"side must be 'right' or 'left', got {side!r}")
    return side
