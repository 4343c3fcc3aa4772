"""``python -m torchlie.trajectory`` is ``torchlie-eval``."""

from .command import main

if __name__ == "__main__":
    main()
