"""The differentiable operations that every group gets from its formulas."""

from collections.abc import Callable, Mapping

from torch import Tensor

from ..autograd.function import define
from ..formulas.group import GroupFormulas
from ..symbolic.linalg import Shape

Calls = dict[str, Callable[..., Tensor]]


def shared_operations(name: str, f: GroupFormulas) -> Calls:
    """Turn the formulas `f` of the group called `name` into functions on batches."""
    element, tangent, point, square = f.shapes[0], (f.dof,), (f.dim,), (f.dof, f.dof)
    a, xi = {"a": f.shapes}, {"xi": (tangent,)}
    a_b = a | {"b": f.shapes}
    signatures: dict[str, tuple[Mapping[str, tuple[Shape, ...]], Shape]] = {
        "hat": (xi, element),
        "vee": ({"m": f.shapes}, tangent),
        "compose": (a_b, element),
        "compose_renormalized": (a_b, element),
        "inverse": (a, element),
        "between": (a_b, element),
        "act": (a | {"points": (point,)}, point),
        "plus_right": (a | xi, element),
        "plus_left": (a | xi, element),
        "minus_right": (a_b, tangent),
        "minus_left": (a_b, tangent),
        "adjoint": (a, square),
        "ad": (xi, square),
        "left_jacobian": (xi, square),
        "right_jacobian": (xi, square),
        "left_jacobian_inverse": (xi, square),
        "right_jacobian_inverse": (xi, square),
        "project": ({"m": f.shapes}, element),
    }
    calls = {}
    for op, (arguments, result) in signatures.items():
        label = f"{name}.{op.removesuffix('_right').removesuffix('_left')}"
        backward = getattr(f, f"{op}_backward", None)
        calls[op] = define(label, getattr(f, op), result, backward, **arguments)
    return calls
