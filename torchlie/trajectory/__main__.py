"""Running ``python -m torchlie.trajectory`` is the same as running ``torchlie-eval``."""

from .command import main

if __name__ == "__main__":
    main()
