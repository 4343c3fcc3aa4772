"""The mathematics of one pose, as straight-line arithmetic. Private; knows nothing of tensors."""

__all__: list[str] = []
