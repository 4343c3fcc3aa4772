"""Where the time of SE3 exp, log and the pose loss goes: ``python -m benchmarks.profile``."""

from collections.abc import Callable
from timeit import repeat
from typing import Any

import torch
from torch import Tensor

from torchlie import SE3

from .tables import markdown
from .worker import THREADS

BATCHES = (1, 16_384, 262_144)


class Idle(torch.autograd.Function):
    """What any Python Function costs: it only allocates its results."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.empty_like(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return torch.empty_like(*ctx.saved_tensors)


def both_passes(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], Any]:
    x = x.clone().requires_grad_()
    cotangent = torch.randn_like(function(x))
    return lambda: torch.autograd.grad(function(x), x, cotangent)


def parts(batch: int) -> dict[str, Callable[[], Any]]:
    xi, (a, b) = torch.randn(batch, 6), SE3.random(2, batch)
    source, target = torch.randn(2, 33 * batch)  # log and its backward move 66 floats a pose
    return {
        "a Function that does nothing": both_passes(Idle.apply, xi),
        "exp": both_passes(SE3.exp, xi),
        "log": both_passes(SE3.log, a),
        "log, forward only": lambda: SE3.log(a),
        "a copy of log's bytes": lambda: target.copy_(source),
        "minus": both_passes(lambda x: SE3.minus(x, b), a),
        "torch's `square().sum()`": both_passes(lambda x: x.square().sum(), xi),
    }


def main() -> None:
    torch.set_num_threads(THREADS)
    rows: dict[str, list[str]] = {}
    for batch in BATCHES:
        steps = parts(batch)
        rounds = [
            {n: min(repeat(s, number=1, repeat=20)) for n, s in steps.items()} for _ in range(15)
        ]
        for name in steps:
            rows.setdefault(name, []).append(f"{1e6 * min(r[name] for r in rounds):,.0f}")
    heading = ["best time, µs", *(f"{batch:,}" for batch in BATCHES)]
    print(markdown(heading, [[name, *cells] for name, cells in rows.items()]))


if __name__ == "__main__":
    main()
