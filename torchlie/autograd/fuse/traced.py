"""A tensor whose entries are recorded scalars."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .errors import FuseError

if TYPE_CHECKING:
    from .recorder import Recorder

READING = (
    "it reads the value of a tensor, as `if`, item(), math.sin and torch.tensor([x, y]) do. "
    "Use torch.where, torch's own functions and torch.stack"
)


class Traced(Tensor):
    """It has no memory. ``ids`` gives, for each entry, the place of its scalar in ``recorder``."""

    ids: Tensor
    recorder: Recorder

    __torch_function__ = torch.nn.Parameter.__torch_function__  # switched off

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> NoReturn:
        raise FuseError("a tensor that was made inside a fused function is used outside it")

    def detach_(self, *_: Any) -> NoReturn:
        self.recorder.refuse("detach_() and setting .data would have no effect. Use y = y.detach()")

    data = property(lambda self: self.detach(), detach_)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"tensor(<recorded>, size={tuple(self.shape)}, dtype={self.dtype})"


def _reading(name: str) -> Callable[..., Any]:
    def read(self: Traced, *args: Any, **kwargs: Any) -> Any:
        with self.recorder.suspended():
            value = getattr(self.recorder.value(self, READING), name)(*args, **kwargs)
        if isinstance(value, np.ndarray):
            value.flags.writeable = False  # it is a copy, so a change would be lost
        return value

    return read


# torch would look for their memory without asking the recorder.
for _name in (
    "item",
    "tolist",
    "numpy",
    "__array__",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
):
    setattr(Traced, _name, _reading(_name))
