"""Stores a layer's settings in its state dict, and checks them when that is loaded.

Under other settings, the same weights would mean other poses. The settings are stored as the bytes
of their JSON in a float tensor, which survives safetensors, casts and averages of state dicts.
"""

import json
from typing import Any

import torch
from torch import Tensor

KEY = "_extra_state"
_LENGTH = 192  # The length is fixed, since a distributed checkpoint is loaded in place.


def encode(settings: dict[str, Any]) -> Tensor:
    """Write settings as a float tensor of bytes."""
    text = json.dumps(settings, default=float).ljust(_LENGTH)
    return torch.tensor([*text.encode()], dtype=torch.float32, device="cpu")


def disagreement(key: str, stored: Any, settings: dict[str, Any]) -> str | None:
    """Return an error message if the `stored` settings are damaged or differ from `settings`."""
    if stored is None or getattr(stored, "is_meta", False):
        return None
    way_out = f"delete {key!r} from the state dict"
    try:
        saved = dict(json.loads(bytes(map(round, stored.tolist()))))
    except (AttributeError, ArithmeticError, TypeError, ValueError):
        return f"the layer's stored settings are damaged. To load it unchecked, {way_out}."
    names = [name for name, value in settings.items() if saved.get(name, value) != value]
    if not names:
        return None
    theirs, ours = (", ".join(f"{n}={each[n]!r}" for n in names) for each in (saved, settings))
    return (
        f"a layer saved with {theirs} is being loaded into one with {ours}. Make the layer as it "
        f"was saved; or, if the change is meant, {way_out}."
    )
