"""Single operations of the groups, forward and backward, beside the fastest peer."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from .libraries import DEVICE, FUSED, JAX, LIBRARIES, OURS, PYTORCH_PEERS, Group
from .races import Bench, Race
from .steps import Pass
from .tables import Row, Table

BATCHES = (1, 256, 16_384, 262_144)
_SIZES = {"SO2": (1, 2), "SE2": (3, 2), "SO3": (3, 3), "SE3": (6, 3), "Sim3": (7, 3)}
_ARGUMENTS = {
    "exp": ("tangent",),
    "log": ("element",),
    "loss": ("tangent", "element"),
    "compose": ("element", "element"),
    "inverse": ("element",),
    "act": ("element", "point"),
}
_SE3_TITLES = {"exp": "`SE3.exp`", "log": "`SE3.log`", "loss": "the twist loss"}
_OTHERS = [("SE3", op) for op in ("compose", "inverse", "act")] + [
    *product(("SO3", "Sim3", "SE2", "SO2"), ("exp", "log", "compose", "inverse", "act"))
]


def operation(library: str, name: str, op: str, batch: int) -> Pass:
    """The step's results are converted to a common form beforehand, so that this is not timed."""
    group, (dof, dim) = LIBRARIES[library][0](name), _SIZES[name]
    shapes = [(batch, dim if kind == "point" else dof) for kind in _ARGUMENTS[op]]
    numbers = [1.6 * torch.rand(shape, device="cpu") - 0.8 for shape in shapes]
    passes, result, gradient = (_jax_passes if library == JAX else _torch_passes)(
        group, op, numbers
    )
    if op == "loss":
        results = [result[None] / batch, gradient]
    elif op in ("exp", "compose", "inverse"):
        results = [group.to_matrix(result)[:, :dim]]
    else:
        results = group.unpack(result)

    def step() -> Sequence[Tensor]:
        passes()
        return results

    return step


def _torch_passes(group: Group, op: str, numbers: list[Tensor]) -> tuple:
    arguments, leaves = [], []
    for kind, x in zip(_ARGUMENTS[op], numbers, strict=True):
        tensors = [x.to(DEVICE)]
        if kind == "element":
            tensors = [t.detach().clone() for t in group.unpack(group.exp(group.tangent(*tensors)))]
        if not (op == "loss" and kind == "element"):
            leaves += [t.requires_grad_() for t in tensors]
        wrap = {"tangent": group.tangent, "element": group.pack, "point": lambda t: t}[kind]
        arguments.append(wrap(*tensors))
    function, unpack = getattr(group, op), group.unpack
    result = function(*arguments)
    cotangents = [
        (torch.ones_like if op == "loss" else torch.randn_like)(t) for t in unpack(result)
    ]

    def passes() -> Any:
        return torch.autograd.grad(unpack(function(*arguments)), leaves, cotangents)

    return passes, result, passes()[0] if op == "loss" else None


def _jax_passes(group: Group, op: str, numbers: list[Tensor]) -> tuple:
    import jax

    arrays = zip(_ARGUMENTS[op], (jax.numpy.asarray(x.numpy()) for x in numbers), strict=True)
    arguments = [jax.jit(group.exp)(x) if kind == "element" else x for kind, x in arrays]
    function = getattr(group, op)

    @jax.jit
    def both(cotangent: Any, first: Any, *rest: Any) -> Any:
        result, pullback = jax.vjp(lambda x: function(x, *rest), first)
        return result, pullback(cotangent)[0]

    ones = jax.tree.map(jax.numpy.ones_like, jax.eval_shape(function, *arguments))
    return lambda: jax.block_until_ready(both(ones, *arguments)), *both(ones, *arguments)


def _race(bench: Bench, name: str, op: str, batch: int, *others: str) -> tuple[Race, str]:
    """Return the race, and which of the PyTorch peers was the fastest."""
    peers = [peer for peer in PYTORCH_PEERS if name in LIBRARIES[peer][1]]
    race = bench.race(operation, [OURS, *peers, *others], name, op, batch, fastest_of=peers)
    return race, next(peer for peer in peers if peer in race.timings.seconds)


def _se3_rows(bench: Bench) -> Iterator[Row]:
    for (op, title), batch in product(_SE3_TITLES.items(), bench.cases(bench.batches)):
        race, peer = _race(bench, "SE3", op, batch, JAX, *[FUSED] * (op == "loss"))
        headline = "SE3's exp, log or a twist loss"
        yield race.row(title, f"{batch:,}", peer, headline=headline)
        yield race.row(f"{title}, against JAX", f"{batch:,}", JAX)
        if op == "loss":
            for rival, suffix in ((peer, ""), (JAX, ", against JAX")):
                yield race.row(f"{title} under `fuse`{suffix}", f"{batch:,}", rival, ours=FUSED)


def _other_rows(bench: Bench) -> Iterator[Row]:
    for (name, op), batch in product(_OTHERS, bench.cases((256, 262_144))):
        race, peer = _race(bench, name, op, batch)
        yield race.row(f"`{name}.{op}`", f"{batch:,}", peer)


def plot(rows: Sequence[Row]) -> Any:
    """Draw the table se3 as time against batch size, without its withheld rows."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), dpi=100, layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, title in zip(panels, _SE3_TITLES.values(), strict=True):
        for label, suffix, attribute, style in (
            (OURS, "", "seconds", {"color": "#d95f02", "linewidth": 2.5}),
            ("the fastest PyTorch peer", "", "rival_seconds", {"color": "C0"}),
            (JAX, ", against JAX", "rival_seconds", {"color": "C9"}),
        ):
            shown = [row for row in rows if row.title == title + suffix and not row.is_withheld]
            batches = [int(row.case.replace(",", "")) for row in shown]
            times = [1000 * getattr(row, attribute) for row in shown]
            axes.loglog(batches, times, ".-", label=label, **style)
        axes.set(title=f"{title.strip('`')}, forward and backward", xlabel="batch")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="milliseconds")
    panels[0].legend(fontsize=8)
    return figure


_HEADINGS = ("lead (spread) at batch", "", "lead", "", "")
TABLES = [
    Table("se3", _se3_rows, headings=_HEADINGS, is_grid=True),
    Table("operations", _other_rows, headings=_HEADINGS, is_grid=True),
]
