"""Readers and writers of file formats.

Pose graphs in g2o's format and whole COLMAP models are read and written here. For trajectories,
which may be tables, COLMAP models or NeRF's JSON, call `torchlie.trajectory.read` and
`torchlie.trajectory.write`.
"""

from ..optim.reconstruction import Reconstruction
from .colmap.reader import read_colmap
from .colmap.writer import write_colmap
from .g2o import read_g2o, write_g2o

__all__ = ["Reconstruction", "read_colmap", "read_g2o", "write_colmap", "write_g2o"]
