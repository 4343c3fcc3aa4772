"""The ``torchlie-train`` command."""

import logging
import signal
import sys

from .errors import Interrupted, UsageError, is_out_of_memory, tell

_SIGNALLED = 128  # a shell adds the signal's number to this


def main() -> None:
    try:
        _run()
    except (UsageError, OSError) as error:
        tell("error", error)
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        tell(
            "error",
            "out of memory: use a smaller file, or lower data.batch_size, data.validation_size, "
            "data.test_size or model.width",
        )
        sys.exit(2)
    except Interrupted as stop:
        if str(stop):
            tell("interrupted", stop)
        sys.exit(_SIGNALLED + stop.signal)
    except KeyboardInterrupt:
        tell("interrupted", "run the same command to start again")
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
