"""torch's operators on arrays of symbolic scalars, with torch's derivatives at kinks and ties.

Each takes a ``Call``, and then the operator's arguments in the order of its schema.
"""

from . import elementwise, matrices, reductions  # noqa: F401 - they fill the table
from .table import OPERATORS, Call, Unsupported, cast

__all__ = ["OPERATORS", "Call", "Unsupported", "cast"]
