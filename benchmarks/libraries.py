"""Each library behind one interface, on its own native pose type.

Nothing is imported until it is asked for: Meta's package has our import name.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

DATA = Path(os.environ.get("TORCHLIE_DATA", Path(__file__).parents[2] / "shared")) / "data"
META_FOLDER = Path(sys.prefix) / "meta-torchlie"  # where the Makefile puts it
THESEUS_FOLDER = Path(sys.prefix) / "theseus"


def _same(x: Any) -> Any:
    return x


class Group(NamedTuple):
    exp: Callable
    log: Callable
    compose: Callable
    inverse: Callable
    act: Callable
    to_matrix: Callable = _same
    from_matrix: Callable = _same
    tangent: Callable = _same  # from a plain tensor to what exp takes
    pack: Callable = _same  # from an element's tensors to the element
    unpack: Callable = lambda x: (x,)  # from any result to its tensors
    minus: Callable | None = None
    fused_loss: Callable | None = None

    def loss(self, xi: Any, target: Any) -> Any:
        if self.fused_loss is not None:
            return self.fused_loss(xi, target, reduction="sum")
        pose = self.exp(xi)
        if self.minus is not None:
            return self.minus(pose, target).square().sum()
        [difference] = self.unpack(self.log(self.compose(self.inverse(target), pose)))
        return (difference**2).sum()


def _torchlie(name: str) -> Group:
    import torchlie

    g = getattr(torchlie, name)
    return Group(g.exp, g.log, g.compose, g.inverse, g.act, minus=g.minus)


def _fused(name: str) -> Group:
    import torchlie

    group = _torchlie(name)
    return group._replace(fused_loss=torchlie.fuse(6, torchlie.SE3)(group.loss).reduced)


def _pypose(name: str) -> Group:
    import pypose as pp

    element, algebra = getattr(pp, name), getattr(pp, name.lower())
    return Group(
        *(pp.Exp, pp.Log, lambda a, b: a @ b, pp.Inv, pp.Act, pp.matrix),
        from_matrix=lambda m: getattr(pp, f"mat2{name}")(m, check=False),
        tangent=algebra,
        pack=element,
        unpack=lambda x: (x.tensor() if isinstance(x, pp.LieTensor) else x,),
    )


def _kornia(name: str) -> Group:
    from kornia.geometry import Quaternion, liegroup

    kind = getattr(liegroup, name.capitalize())

    def pack(rotation: Tensor, *translation: Tensor) -> Any:
        turn = liegroup.So2(rotation) if name.endswith("2") else liegroup.So3(Quaternion(rotation))
        return kind(turn, *translation) if translation else turn

    def unpack(x: Any) -> tuple[Tensor, ...]:
        if isinstance(x, Tensor):
            return (x,)
        if isinstance(x, liegroup.So2 | liegroup.So3):
            return (x.z if isinstance(x, liegroup.So2) else x.q.data,)
        return (*unpack(x.r), x.t)

    return Group(
        *(kind.exp, kind.log, kind.__mul__, kind.inverse, kind.__mul__, kind.matrix),
        from_matrix=kind.from_matrix,
        pack=pack,
        unpack=unpack,
    )


def _roma(name: str) -> Group:
    import roma

    return Group(
        *(roma.rotvec_to_unitquat, roma.unitquat_to_rotvec, roma.quat_product),
        roma.quat_conjugation,
        lambda q, points: roma.quat_action(q, points, is_normalized=True),
        roma.unitquat_to_rotmat,
    )


def _meta(name: str) -> Group:
    sys.path.insert(0, str(META_FOLDER))
    from torchlie import functional  # type: ignore[attr-defined]

    g = getattr(functional, name)
    return Group(g.exp, g.log, g.compose, g.inv, g.transform, from_matrix=lambda m: m[..., :3, :])


def _jaxlie(name: str) -> Group:
    import jaxlie

    g = getattr(jaxlie, name)
    return Group(g.exp, g.log, g.multiply, g.inverse, g.apply, g.as_matrix)


OURS, FUSED, TORCH_BACKEND, JAX = "torchlie", "torchlie, fused", "torch back end", "jaxlie"
_ALL = ("SO2", "SE2", "SO3", "SE3", "Sim3")

# For each library, how to load it and which groups it has.
LIBRARIES: dict[str, tuple[Callable[[str], Group], tuple[str, ...]]] = {
    OURS: (_torchlie, _ALL),
    FUSED: (_fused, ("SE3",)),
    TORCH_BACKEND: (_torchlie, ("SE3",)),
    "PyPose": (_pypose, ("SO3", "SE3", "Sim3")),
    "Kornia": (_kornia, ("SO2", "SE2", "SO3", "SE3")),
    "RoMa": (_roma, ("SO3",)),
    "Meta": (_meta, ("SO3", "SE3")),
    JAX: (_jaxlie, ("SE3",)),
}
PYTORCH_PEERS = ("PyPose", "Kornia", "RoMa", "Meta")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
FOLDERS = {"Theseus": THESEUS_FOLDER}  # These rivals are optional.


def is_installed(library: str) -> bool:
    return library not in FOLDERS or FOLDERS[library].exists()
