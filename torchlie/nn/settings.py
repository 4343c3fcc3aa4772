"""A layer's settings travel in its state dict, and are checked when that is loaded.

Weights mean other poses under other settings. They are stored as the bytes of their JSON in a
float tensor, which survives whatever is done to a whole state dict: safetensors, casts, averages.
"""

import json
from typing import Any

import torch
from torch import Tensor

KEY = "_extra_state"
_LENGTH = 192  # the same for all settings, since a distributed checkpoint is loaded in place


def encode(settings: dict[str, Any]) -> Tensor:
    text = json.dumps(settings, default=float).ljust(_LENGTH)
    return torch.tensor([*text.encode()], dtype=torch.float32, device="cpu")


def disagreement(key: str, stored: Any, settings: dict[str, Any]) -> str | None:
    """What to tell a user who loads ``stored`` into a layer with these settings, if anything."""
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
