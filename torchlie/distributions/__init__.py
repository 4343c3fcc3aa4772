"""Distributions of rotations and poses, as ``torch.distributions`` has them for vectors.

Densities are against the left Haar measure that is Lebesgue's in the tangent at the identity, so
the uniform one on SO3 is 1 / (8π²).
"""

from .isotropic import IsotropicGaussian
from .tangent import TangentNormal

__all__ = ["IsotropicGaussian", "TangentNormal"]
