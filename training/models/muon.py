"""The optimiser Muon (Jordan et al. 2024) for convolutions, with AdamW for the other weights.

``torch.optim.Muon`` takes only matrices, and always works in bfloat16, which is very slow on a
processor without it. Lightning's automatic optimisation also wants one optimiser for all weights.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_RATE = 3.0  # An orthogonal update takes this multiple of AdamW's learning rate.
# These coefficients, from Muon's authors, raise small singular values fastest.
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 4


class Muon(torch.optim.AdamW):
    """AdamW, but for parameter groups with ``orthogonal=True``, whose momentum is orthogonalised.

    Such a group holds the kernels (out, in, height, width) of convolutions.
    """

    dtype = torch.float32  # The iteration only needs bfloat16, where that is faster.

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Evaluate the closure, and update all the weights."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for weight in group["params"] if group.get("orthogonal") else ():
                if weight.grad is not None:
                    self._update(weight, weight.grad, _RATE * group["lr"], group["weight_decay"])
                    weight.grad = None  # AdamW then passes over it.
        super().step()
        return loss

    @torch.no_grad()
    def _update(self, weight: Tensor, gradient: Tensor, rate: float, decay: float) -> None:
        state = self.state[weight]
        if not state:  # AdamW expects a step in any state that it loads.
            state.update(step=torch.tensor(0.0), momentum=torch.zeros_like(weight))
        state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
        nesterov = gradient.lerp(state["momentum"], _MOMENTUM).movedim(1, -1)
        update = orthogonalised(nesterov.flatten(1).to(self.dtype))
        step = rate * math.sqrt(max(1, update.shape[0] / update.shape[1]))
        weight.mul_(1 - rate * decay).sub_(
            update.reshape(nesterov.shape).movedim(-1, 1), alpha=step
        )


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring a matrix's singular values roughly to 1, by a quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        factor = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, factor, matrix, beta=linear)
    return matrix
