"""Poses from matches that are mostly wrong: batched, differentiable RANSAC.

To read the code, start at ``estimate`` in pipeline.py. Each kind of problem is an ``Estimator``.
"""

from .absolute import absolute_pose
from .minimal import five_point, p3p
from .pipeline import RansacSolution
from .relative import relative_pose
from .rigid import align_points

__all__ = ["RansacSolution", "absolute_pose", "align_points", "five_point", "p3p", "relative_pose"]
