"""Ways to run a formula over a batch of tensors. Private; knows nothing of groups."""

__all__: list[str] = []
