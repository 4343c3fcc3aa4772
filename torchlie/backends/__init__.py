"""Ways to run a formula over a batch of tensors. Private; knows nothing of groups."""

import time

__all__: list[str] = []

# A source file that is newer than this may differ from the code that is running.
IMPORTED_AT = time.time()
