"""What all pose layers share: a group, checked settings, and full precision under autocast."""

import math
import warnings
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.checks import Argument, widened
from ..groups import LieGroup
from . import settings


class GroupModule(nn.Module):
    """A layer for one group, whose settings are stored in its state dict and checked on loading."""

    # These attributes decide the output, with the group. They are printed, stored and checked.
    _settings: tuple[str, ...] = ()
    # Losses set this to False and only warn of other settings, since no weight depends on theirs.
    _makes_poses = True

    def __init__(self, group: type[LieGroup]) -> None:
        super().__init__()
        if not (isinstance(group, type) and issubclass(group, LieGroup)):
            raise TypeError(f"group must be a class such as torchlie.SE3, got {group!r}")
        self.group = group

    def extra_repr(self) -> str:
        """Describe the group and the settings for `print`."""
        shown = [f"{name}={getattr(self, name)!r}" for name in self._settings]
        return ", ".join([f"group={self.group.__name__}", *shown])

    def _current_settings(self) -> dict[str, Any]:
        group = next(g for g in self.group.__mro__ if "_formulas" in vars(g))
        values = {"group": group.__name__} | {name: getattr(self, name) for name in self._settings}
        # A setting that the user has replaced by a tensor is left for the user to store.
        return {name: value for name, value in values.items() if not isinstance(value, Tensor)}

    def get_extra_state(self) -> Any:
        """Encode the group and the settings as a tensor for the state dict."""
        return settings.encode(self._current_settings())

    def set_extra_state(self, state: Any) -> None:
        """Ignore `state`, which has been checked before any weight was loaded."""

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        key, errors = prefix + settings.KEY, args[-1]
        if type(self).set_extra_state is GroupModule.set_extra_state:  # A subclass may replace it.
            stored = state_dict.setdefault(key, None)  # Format version 1 stored no settings.
            if fault := settings.disagreement(key, stored, self._current_settings()):
                if self._makes_poses:
                    errors.append(fault)
                    return
                warnings.warn(f"{type(self).__name__} keeps its settings: {fault}", stacklevel=2)
        super()._load_from_state_dict(state_dict, prefix, *args)


class TangentSizes(NamedTuple):
    """The lengths of a tangent vector's parts. A part that the group lacks has length 0."""

    translation: int
    rotation: int
    scale: int


def tangent_sizes(group: type[LieGroup]) -> TangentSizes:
    """Count the entries for translation, rotation and log scale in a tangent vector."""
    translation, rotation = group.dim * (group.matrix_size - group.dim), math.comb(group.dim, 2)
    return TangentSizes(translation, rotation, group.dof - translation - rotation)


def checked_factor(name: str, value: float) -> float:
    """Return a scale or weight as a float, after checking that it is finite and not negative."""
    if not isinstance(value, (float, int)) and not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return float(value)


def are_ones(first: Any, second: Any) -> bool:
    """Tell whether two factors can be left out. One that a user has made a tensor never can."""
    return isinstance(first, float) and isinstance(second, float) and first == second == 1


def _is_autocasting(tensor: Tensor) -> bool:
    return not tensor.is_meta and torch.is_autocast_enabled(tensor.device.type)


def undo_autocast(tensor: Tensor) -> Tensor:
    """Widen a tensor to float32 under autocast, since bfloat16 cannot hold a rotation to 0.1°."""
    wide = widened(tensor)
    return wide if wide is tensor or _is_autocasting(tensor) else tensor


def exact_linear(where: str, layer: nn.Linear, features: Tensor) -> Tensor:
    """Apply a linear layer in the precision of its weights, even under autocast."""
    Argument("features", ((layer.in_features,),)).check(where, features)
    if not _is_autocasting(features):
        return layer(features)
    with torch.autocast(features.device.type, enabled=False):
        return layer(features.to(layer.weight.dtype))


def small_linear(in_features: int, out_features: int) -> nn.Linear:
    """Make a linear layer that starts near zero. At zero, it would pass no gradient back."""
    if not isinstance(in_features, int) or in_features < 1:
        raise ValueError(f"in_features must be a positive integer, got {in_features!r}")
    layer = nn.Linear(in_features, out_features)
    nn.init.normal_(layer.weight, std=0.005 / math.sqrt(in_features))
    nn.init.zeros_(layer.bias)
    return layer
