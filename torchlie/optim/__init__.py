"""Nonlinear least squares as a differentiable layer: any problem, PnP, pose graphs and bundles.

To read the code, start at ``solve`` in solving.py. It binds the user's terms (terms.py) into a
``Problem``, iterates in levenberg.py (or small.py, for a few unknowns), and attaches the backward
pass of implicit.py.
"""

from typing import TYPE_CHECKING

from .._utils.old_names import forwarding_getattr
from .bundle import BundleSolution, bundle_adjust
from .losses import Cauchy, Huber
from .pnp import PnPSolution, solve_pnp
from .pose_graph import PoseGraph, PoseGraphSolution, optimize_pose_graph
from .reconstruction import Reconstruction
from .solution import Solution
from .solving import solve
from .terms import Term, Variable

# The file formats are built on this package, so they are imported only when they are asked for.
if TYPE_CHECKING:
    from ..io.g2o import read_g2o, write_g2o
else:
    __getattr__ = forwarding_getattr(__name__)

__all__ = [
    "BundleSolution",
    "Cauchy",
    "Huber",
    "PnPSolution",
    "PoseGraph",
    "PoseGraphSolution",
    "Reconstruction",
    "Solution",
    "Term",
    "Variable",
    "bundle_adjust",
    "optimize_pose_graph",
    "read_g2o",
    "solve",
    "solve_pnp",
    "write_g2o",
]
