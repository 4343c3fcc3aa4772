"""The tools behind `make docs` and `make pictures`. They are not part of the library."""

from pathlib import Path

ROOT = Path(__file__).parent.parent
