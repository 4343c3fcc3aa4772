"""File formats: g2o pose graphs, and trajectories as tables, COLMAP models or NeRF's JSON."""

from .g2o import read_g2o, write_g2o

__all__ = ["read_g2o", "write_g2o"]
