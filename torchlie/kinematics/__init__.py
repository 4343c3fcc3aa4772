"""Forward kinematics: of a skeleton from its local poses, and of a robot from its URDF."""

from .robot import KinematicTree
from .skeleton import compose_tree

__all__ = ["KinematicTree", "compose_tree"]
