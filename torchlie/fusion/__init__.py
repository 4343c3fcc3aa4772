"""``fuse`` compiles a function of one element into one kernel over any batch.

The path of a call ``f(x)``:

1. ``fused.py`` binds the arguments, and looks up a *version* of ``f`` for their dtypes and the
   Python constants. ``declarations.py`` reads the shapes that ``@fuse(...)`` was given.
2. If there is none, ``recording.py`` runs the body on tensors of symbolic scalars (``traced.py``)
   under a ``TorchDispatchMode`` (``recorder.py``). The result is a straight-line ``Program``.
3. ``version.py`` makes the program an ``autograd.operation.Operation``, as ``SE3.exp`` is. That
   runs it on a back end and derives its backward kernel. ``jacobians.py`` and ``totals.py``
   derive the kernels of ``f.jacobians`` and ``f.reduced``.
4. Each later call checks that the Python values which the body read are unchanged, as Dynamo's
   guards do. ``watching.py`` does this with ``reads.py`` (bytecode) and ``static.py`` (objects).

Under ``torch.compile``, ``dynamo.py`` puts the whole call in the graph. In step 2,
``dispatch.py`` sends each of torch's operators to one of these:

| module | records |
| --- | --- |
| ``arithmetic.py``, ``operators/`` | operators that compute new values |
| ``in_place.py``, ``aliases.py`` | operators that change a tensor |
| ``indexing.py``, ``masking.py``, ``cases.py`` | computed indices and masks |
| ``constants.py``, ``scripts.py`` | operators on constants, also those of TorchScript |

A group's operation or a fused function in the body goes whole to ``inlining.py``.
"""

from .errors import FuseError
from .fused import FusedFunction, fuse

__all__ = ["FuseError", "FusedFunction", "fuse"]
