"""Readers and writers of file formats.

Pose graphs are read and written here, in g2o's format. For trajectories, which may be tables,
COLMAP models or NeRF's JSON, call `torchlie.trajectory.read` and `torchlie.trajectory.write`.
"""

from ..optim.reconstruction import Reconstruction
from .g2o import read_g2o, write_g2o

__all__ = ["Reconstruction", "read_g2o", "write_g2o"]
