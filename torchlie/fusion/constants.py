"""Handles the constants of a body, which are ordinary tensors.

A cache or a TorchScript graph may therefore keep one. When computed values are assigned to one, as
in ``out = torch.zeros(3); out[0] = x``, their ids go to a shadow of its storage.
"""

from __future__ import annotations

import functools
import gc
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import torch
from torch import Tensor, UntypedStorage

from .aliases import STALE
from .arguments import OperatorCall, mapped, tensors_in
from .traced import Recorded

if TYPE_CHECKING:
    from .recorder import Recorder

# A later recording may find in a cache what any earlier body has made.
_made_by_a_body: WeakSet[UntypedStorage] = WeakSet()
_LRU_CACHE = type(functools.cache(abs))


@dataclass
class _Shadow:
    """What takes the place of a constant's storage once computed values are assigned to it.

    Attributes:
        ids: One id for each entry of the storage.
        owner: The tensor through whose views the values are assigned, or None until then.
        values: The contents of the storage before that, which are put back afterwards.
    """

    ids: Tensor
    owner: Tensor | None = None
    values: Tensor | None = None


class Constants:
    """The ordinary tensors that one recording has made or has admitted from outside."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        # Each storage made in this recording maps to its tensors, each paired with its base.
        self._made: dict[UntypedStorage, dict[int, tuple[Tensor, Tensor]]] = {}
        self._shadows: dict[UntypedStorage, _Shadow] = {}
        self._arrays: dict[UntypedStorage, tuple[Any, bytes]] = {}

    def note(self, tensor: Tensor) -> Tensor:
        """Note a tensor that the body has made."""
        if tensor.is_complex():
            self._recorder.refuse(
                "it uses complex numbers. Keep the real and imaginary parts apart"
            )
        storage = tensor.untyped_storage()
        if not any(storage is each.untyped_storage() for each in self._recorder.outside_tensors):
            _made_by_a_body.add(storage)
            self._made.setdefault(storage, {}).setdefault(id(tensor), (tensor, tensor))
        return tensor

    def lift(self, tensor: Tensor) -> Tensor:
        """Copy a new tensor, and if it shares a NumPy array's memory, note the array's bytes."""
        copy = self.note(tensor.clone())
        if not tensor.untyped_storage().resizable():  # torch does not own the memory.
            self._arrays[copy.untyped_storage()] = (array := tensor.numpy()), array.tobytes()
        return copy

    def check_array(self, tensor: Tensor) -> None:
        """Refuse the copy of a NumPy array that has changed since ``lift``."""
        array, before = self._arrays.get(tensor.untyped_storage(), (None, None))
        if array is not None and array.tobytes() != before:
            self._recorder.refuse(
                "it changes a NumPy array whose memory a tensor shares, and then uses the tensor. "
                "Fill the array first, or copy it with torch.tensor(array)"
            )

    def evaluate(self, call: OperatorCall) -> Any:
        """Fold an operator whose arguments are all constants, by running it on their values."""
        results = call.run_on(self._recorder.value)
        return mapped(lambda x: self.note(x.zero_() if "empty" in call.name else x), results)

    def view(self, call: OperatorCall) -> Any:
        """Take views of a constant, and note whose views they are."""
        views = call.func(*call.args, **call.kwargs)
        if call.name == "detach":
            return self.note(views)
        for view in tensors_in([views]):
            if (tensors := self._made.get(view.untyped_storage())) is not None:
                tensors[id(view)] = view, self._base(call.args[0])
        return views

    def _base(self, tensor: Tensor) -> Tensor:
        return self._made[tensor.untyped_storage()].get(id(tensor), (tensor, tensor))[1]

    def check(self, tensor: Tensor) -> None:
        """Refuse a tensor from outside, unless it is a table or a cached constant."""
        if not self._is_admitted(tensor):
            self._recorder.refuse(_from_outside(tensor))

    def admitted(self, tensor: Tensor) -> Tensor:
        """Return an operator's argument, or a copy if it may be a TorchScript constant.

        TorchScript also turns numbers into tensors without dispatching an operator. The copy lets
        such a temporary be freed, which is how it is told from a tensor from outside.
        """
        if isinstance(tensor, Recorded) or self._is_admitted(tensor):
            return tensor
        self._recorder.scripts.expect_constant(tensor, _from_outside(tensor))
        self._recorder.outside_tensors.append(copy := tensor.clone())
        return copy

    def _is_admitted(self, tensor: Tensor) -> bool:
        outside = self._recorder.outside_tensors
        is_plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
        if is_plain and tensor.untyped_storage() in self._made:
            return True
        if not is_plain or tensor.is_meta or tensor.requires_grad or tensor.is_complex():
            self._recorder.refuse(_from_outside(tensor))
        if not any(tensor is each for each in outside):
            storage = tensor.untyped_storage()
            is_known = any(storage is each.untyped_storage() for each in outside)
            if tensor.is_floating_point() and not (is_known or _is_cached(storage)):
                return False
            outside.append(tensor)
        return True

    def check_writable(self, tensor: Tensor) -> None:
        """Refuse a change in place to a tensor that this recording has not made."""
        if tensor.untyped_storage() not in self._made:
            self._recorder.refuse(
                "it changes in place a tensor that outlives the call, or that TorchScript has made "
                "of a number. Change a clone() of it"
            )

    def ids(self, tensor: Tensor) -> Tensor:
        """Return the view of the shadow that matches ``tensor``, which ``overwrite`` fills."""
        storage = tensor.untyped_storage()
        if storage not in self._shadows:
            size = storage.nbytes() // tensor.element_size()
            self._shadows[storage] = _Shadow(torch.empty(size, dtype=torch.int64, device="cpu"))
        ids = self._shadows[storage].ids
        return ids.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def is_overwritten(self, tensor: Tensor) -> bool:
        """Tell whether computed values have been assigned to this tensor's storage."""
        shadow = self._shadows.get(tensor.untyped_storage())
        if shadow is None or shadow.owner is None:
            return False
        if shadow.owner is not self._base(tensor):
            self._recorder.refuse(STALE)
        return True

    def overwrite(self, tensor: Tensor) -> None:
        """Move the values of a storage to its shadow, which can also hold computed ones."""
        self.check_writable(tensor)
        self._recorder.scripts.forbid_reading()
        self.ids(tensor)
        storage = tensor.untyped_storage()
        shadow = self._shadows[storage]
        memory = tensor.as_strided(shadow.ids.shape, (1,), 0)
        shadow.ids.copy_(self._recorder.constant(memory).ids)
        shadow.owner, shadow.values = self._base(tensor), memory.clone()
        if memory.is_floating_point():
            memory.fill_(math.nan)  # Whatever reads it unseen must not find the old values.
        for each, _ in self._made[storage].values():
            each.__class__ = Recorded
            each.recorder = self._recorder  # type: ignore[attr-defined]

    def restore(self) -> None:
        """Make the overwritten tensors ordinary again, since the body may have kept them."""
        for storage, shadow in self._shadows.items():
            if shadow.owner is not None and shadow.values is not None:
                for each, _ in self._made[storage].values():
                    each.__class__ = Tensor
                    vars(each).pop("recorder", None)
                shadow.owner.detach().as_strided(shadow.ids.shape, (1,), 0).copy_(shadow.values)


def _from_outside(tensor: Tensor) -> str:
    return (
        f"it uses a tensor of shape {tuple(tensor.shape)} from outside, whose values would "
        "be baked in and get no gradient. Pass it as an argument"
    )


def _is_cached(storage: UntypedStorage) -> bool:
    return storage in _made_by_a_body or any(
        storage is each.untyped_storage() for each in _memoised_tensors()
    )


def _memoised_tensors() -> Iterator[Tensor]:
    """Yield the tensors in every ``lru_cache``, which the plain function may have filled."""
    for each in gc.get_referrers(_LRU_CACHE):
        if type(each) is _LRU_CACHE:
            # An unbounded cache keeps its results in a dict, and a bounded one holds them itself.
            held = [x for x in gc.get_referents(each) if x is not vars(each)]
            keys = {id(key) for x in held if type(x) is dict for key in x}
            yield from _tensors_held_by([x for x in held if id(x) not in keys])


def _tensors_held_by(values: Any, depth: int = 3) -> Iterator[Tensor]:
    for value in values:
        if type(value) is Tensor and value.layout == torch.strided:
            yield value
        elif depth and issubclass(type(value), tuple | list | dict):
            yield from _tensors_held_by(
                value.values() if isinstance(value, dict) else value, depth - 1
            )
