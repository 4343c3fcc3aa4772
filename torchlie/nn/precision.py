"""Protects a layer's geometry from casts of the whole model, which would round it for good."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import working_dtype

# This is a millimetre, in metres. float32 rounds by less within 16 km of the origin.
_MAX_ROUNDING_ERROR = 1e-3


def warn_of_rounding(what: str, values: Tensor, dtype: torch.dtype) -> None:
    """Warn if `dtype` rounds `values` noticeably. The message calls them `what`."""
    if (error := _rounding_error(values, dtype)) > _MAX_ROUNDING_ERROR:
        enough = _sufficient_dtype(values, dtype)
        message = f"{dtype} rounds {what} by up to {error:.3g}. Keep this layer in {enough}."
        warnings.warn(message, stacklevel=2)


def _rounding_error(values: Tensor, dtype: torch.dtype) -> float:
    if values.is_meta or values.numel() == 0 or values.dtype == dtype:
        return 0.0
    error = (values.to(dtype).to(values.dtype) - values).abs()
    return error.nan_to_num(nan=0, posinf=torch.inf).max().item()


def _sufficient_dtype(values: Tensor, asked: torch.dtype) -> torch.dtype:
    dtype = working_dtype(asked)
    return dtype if _rounding_error(values, dtype) <= _MAX_ROUNDING_ERROR else torch.float64


class KeepsPrecision(nn.Module):
    """A module whose buffers named in `_precise` stay wide enough, whatever is cast or loaded.

    They stay in float32 at least, and in float64 for map coordinates. A parameter of such a name
    must have the dtype that its optimiser works in, so it only gets a warning.
    """

    _precise: tuple[str, ...] = ()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = {name: getattr(self, name) for name in self._precise}
        # A parameter is changed in place, and a buffer may carry a graph.
        before = {n: x if n in self._buffers else x.detach() for n, x in before.items()}
        super()._apply(fn, recurse)
        for name, values in before.items():
            if getattr(self, name).dtype != values.dtype:
                self._restore(name, values)
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        errors = args[-1]
        for name in () if errors else self._precise:
            values = state_dict.get(prefix + name)
            if values is not None and values.dtype != getattr(self, name).dtype:
                self._restore(name, values.detach())

    def _restore(self, name: str, values: Tensor) -> None:
        """Put `values` back into `name` if its new dtype is too narrow, or else warn."""
        held = getattr(self, name)
        dtype = _sufficient_dtype(values, held.dtype)
        if name not in self._buffers or (held.is_mps and dtype == torch.float64):
            warn_of_rounding(f"{type(self).__name__}.{name}", values, held.dtype)
        elif dtype != held.dtype:
            setattr(self, name, values.to(held.device, dtype, copy=True))
