"""The ``torchlie-train`` command."""

import logging
import signal
import sys

from .errors import Interrupted, UsageError, is_out_of_memory, print_message

_SIGNALLED = 128  # By the shells' convention, the exit status is this plus the signal's number.


def main() -> None:
    """Run the command, and turn a fault of the user's into one line and an exit status."""
    try:
        _run()
    except (UsageError, OSError) as error:
        print_message("error", error)
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        sizes = "data.batch_size, data.validation_size, data.test_size or model.width"
        print_message("error", f"out of memory: use a smaller file, or lower {sizes}")
        sys.exit(2)
    except Interrupted as stop:
        if str(stop):
            print_message("interrupted", stop)
        sys.exit(_SIGNALLED + stop.signal)
    except KeyboardInterrupt:
        print_message("interrupted", "run the same command to start again")
        sys.exit(_SIGNALLED + signal.SIGINT)


def _run() -> None:
    try:
        from .cli.application import TrainingCLI
    except ModuleNotFoundError as error:
        sys.exit(f'torchlie-train needs {error.name}: in a clone, run pip install ".[train]"')
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    TrainingCLI()


if __name__ == "__main__":
    main()
