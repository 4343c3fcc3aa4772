"""In torch a tensor and its ``detach()`` share memory. Recorded ones cannot, since their scalars
differ. So once one is changed in place the other is stale, and must not be read."""

from torch import Tensor


class Twins:
    """Tensors are told apart by the storage of their ids, which views share."""

    def __init__(self) -> None:
        self._families: dict[int, set[int]] = {}
        self._stale: set[int] = set()
        self._alive: list[Tensor] = []  # so that no address is used again

    def pair(self, source: Tensor, twin: Tensor) -> None:
        if twin.numel():
            family = self._families.setdefault(_address(source), {_address(source)})
            family.add(_address(twin))
            self._families[_address(twin)] = family
            self._alive += source, twin

    def note_change(self, ids: Tensor) -> None:
        self._stale |= self._families.get(_address(ids), set()) - {_address(ids)}

    def is_stale(self, ids: Tensor) -> bool:
        return bool(self._stale) and _address(ids) in self._stale


def _address(ids: Tensor) -> int:
    return ids.untyped_storage().data_ptr()
