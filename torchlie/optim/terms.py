"""The description of a problem: its variables, and the residuals that tie them together."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._utils.checks import check_element, check_float_tensor
from .._utils.old_names import forwarding_getattr
from ..fusion import FusedFunction
from ..groups import LieGroup
from .losses import Loss

Indices = int | slice | Sequence[int] | Tensor
__getattr__ = forwarding_getattr(__name__)  # Pickled terms look for an old class here.


class Variable:
    """N unknowns of one kind: elements of a group, or vectors.

    ``variable[index]`` selects elements for a ``Term``. Elements that no term touches stay as they
    are given, like the frozen ones, and gradients reach only such elements of ``initial``.

    Args:
        initial: The values to start from: matrices ``(*problems, N, n, n)`` with a ``group``, and
            else vectors ``(*problems, N, k)``. A single unknown needs an axis N of length 1.
        group: A class such as ``SE3``. Steps are then taken in its right tangent.
        frozen: The elements to hold: an int, a slice, indices, or a boolean mask ``(N,)``.

    Raises:
        ValueError: If ``initial`` has no axis N, or not the group's shape.
        IndexError: If ``frozen`` is out of range.
    """

    def __init__(
        self, initial: Tensor, group: type[LieGroup] | None = None, frozen: Indices | None = None
    ) -> None:
        if group is None:
            check_float_tensor("Variable", "initial", initial)
        elif isinstance(group, type) and issubclass(group, LieGroup):
            check_element("Variable", "initial", group, initial)
        else:
            raise TypeError(f"Variable: group must be a class such as torchlie.SE3, got {group!r}")
        rank = 1 if group is None else 2
        if initial.dim() <= rank or 0 in initial.shape[-rank - 1 :]:
            raise ValueError(
                f"Variable: initial must have shape (..., N, {'n, n' if group else 'k'}) with "
                f"N > 0, got {tuple(initial.shape)}; a single element needs an axis of length 1"
            )
        self.initial, self.group = initial, group
        self._problems, self._count = initial.shape[: -rank - 1], initial.shape[-rank - 1]
        self._dof = initial.shape[-1] if group is None else group.dof
        self._frozen = np.zeros(self._count, bool)
        if frozen is not None:
            self._frozen[self._indices(frozen)] = True

    def __getitem__(self, index: Indices) -> Selection:
        """Select elements as an argument of a ``Term``.

        Args:
            index: The element of each of the term's M residuals, as indices ``(M,)``, a slice or a
                mask ``(N,)``; or an int for one element that they all share.

        Returns:
            The selection, to pass to ``Term``.
        """
        indices = self._indices(index)
        if indices.ndim > 1:
            raise ValueError(
                f"a Variable takes an int or indices of shape (M,), got {indices.shape}; all "
                "problems of a batch have one structure"
            )
        return Selection(self, indices)

    def _indices(self, index: Any) -> np.ndarray:
        if isinstance(index, slice):
            return np.arange(self._count)[index]
        indices = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
        if indices.dtype == bool and indices.shape == (self._count,):
            return np.flatnonzero(indices)
        if (indices.dtype.kind not in "iu" or indices.dtype == np.uint8) and indices.size:
            raise TypeError(
                f"a Variable takes int64 or a boolean mask (N,) as indices, got {indices.dtype}"
            )
        indices = indices.astype(np.int64)
        if (outside := (indices < -self._count) | (indices >= self._count)).any():
            raise IndexError(
                f"index {indices[outside].flat[0]} is outside a Variable of {self._count} elements"
            )
        return np.asarray(indices % self._count)


class Selection(NamedTuple):
    """Elements of a variable: ``indices`` is (M,), or () for one that all residuals share."""

    variable: Variable
    indices: np.ndarray


class Term:
    """M residuals r of one fused function, which cost ``½ Σ ρ(weight rᵀ information r)``.

    Args:
        function: Made by ``torchlie.fuse``. It returns one residual, as a tensor or a tuple.
        *arguments: One for each that the function declares: a ``variable[indices]``, a whole
            ``Variable``, a number, or a tensor whose batch shape broadcasts against
            ``(*problems, M)``. At least one must be a variable.
        loss: The robust loss ρ, or None for plain least squares.
        weight: A factor on each squared residual: a number, or a tensor that broadcasts against
            ``(*problems, M)``. It must not be negative.
        information: The inverse covariance ``(..., k, k)`` of a residual of k entries. Its batch
            shape broadcasts likewise.
        **constants: The function's keyword-only parameters.

    Raises:
        TypeError: If the function is not fused, or the arguments do not match it in number or kind.
        ValueError: If a shape or a variable's group is not the one that the function declares.
    """

    def __init__(
        self,
        function: FusedFunction,
        /,
        *arguments: Any,
        loss: Loss | None = None,
        weight: float | Tensor | None = None,
        information: Tensor | None = None,
        **constants: Any,
    ) -> None:
        if not isinstance(function, FusedFunction):
            raise TypeError(f"Term: expected a function made by torchlie.fuse, got {function!r}")
        if loss is not None and not isinstance(loss, Loss):
            raise TypeError(f"Term: loss must be Huber(scale), Cauchy(scale) or None, got {loss!r}")
        self._where = where = f"Term({function.__name__})"
        elements = function.elements(**constants)
        if len(arguments) != len(elements):
            raise TypeError(f"{where}: takes {len(elements)} arguments, got {len(arguments)}")
        self._arguments = [x[:] if isinstance(x, Variable) else x for x in arguments]
        self._elements = [*elements]
        for position, (argument, element) in enumerate(zip(self._arguments, elements, strict=True)):
            if isinstance(argument, Selection):
                _check_variable(f"{where}: argument {position}", argument.variable, element)
        if not any(isinstance(argument, Selection) for argument in self._arguments):
            raise ValueError(f"{where}: none of the arguments is a Variable")

        self._function, self._constants = function, constants
        self._loss, self._is_weighted = None if loss is None else type(loss), weight is not None
        self._size = 0  # This is the size of the information matrix, if there is one.
        if information is not None:
            check_float_tensor(where, "information", information)
            self._size = information.shape[-1] if information.dim() else 1
        for extra, element in (
            (information, (self._size,) * 2),
            (weight, ()),
            (loss and loss.scale, ()),
        ):
            if extra is not None:
                self._arguments.append(extra)
                self._elements.append(element)
        self._batches = [*map(self._batch, range(len(self._arguments)))]

    def _batch(self, position: int) -> tuple[int, ...]:
        """Check an argument, and return its batch shape."""
        argument, element = self._arguments[position], self._elements[position]
        if isinstance(argument, Selection):
            return (*argument.variable._problems, argument.indices.size)
        if isinstance(argument, Real) and element == ():
            return ()
        if not isinstance(argument, Tensor):
            raise TypeError(
                f"{self._where}: argument {position} must be a tensor or a Variable, got "
                f"{type(argument).__name__}"
            )
        if not isinstance(element, tuple):
            check_element(self._where, f"argument {position}", element, argument)
        elif element and argument.shape[-len(element) :] != element:
            raise ValueError(
                f"{self._where}: argument {position} must have shape (..., "
                f"{', '.join(map(str, element))}), got {tuple(argument.shape)}"
            )
        rank = len(element) if isinstance(element, tuple) else 2
        return tuple(argument.shape[: argument.dim() - rank])


def _check_variable(where: str, variable: Variable, element: Any) -> None:
    given: Any = variable.group or (variable._dof,)
    is_group = isinstance(given, type) and isinstance(element, type)
    is_related = is_group and (issubclass(given, element) or issubclass(element, given))
    if given != element and not is_related:
        declared, got = (getattr(each, "__name__", each) for each in (element, given))
        raise ValueError(
            f"{where} is declared as {declared}, but the Variable holds {got}. Poses need group= "
            "in the Variable, and vectors a length in fuse"
        )
