"""The back ends, which run a recorded formula over a batch of tensors. Private."""

import time

__all__: list[str] = []

# A source file that is newer than this may differ from the code that is running.
IMPORTED_AT = time.time()
