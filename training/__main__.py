"""The ``torchlie-train`` command."""

import logging
import sys

from .errors import UsageError


def main() -> None:
    try:
        from .cli import TrainingCLI
    except ModuleNotFoundError as error:
        sys.exit(f'torchlie-train needs {error.name}: in a clone, run pip install ".[train]"')
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        TrainingCLI()
    except (UsageError, OSError) as error:
        print("torchlie-train: error:", *str(error).split(), file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
