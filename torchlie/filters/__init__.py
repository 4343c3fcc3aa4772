"""Batched, differentiable Kalman filters, and models of motion and sensors for them."""

from .kalman import ExtendedKalmanFilter, FilterResult, InvariantKalmanFilter
from .models import MotionModel, SensorModel
from .planar import RangeBearing, Unicycle

__all__ = [
    "ExtendedKalmanFilter",
    "FilterResult",
    "InvariantKalmanFilter",
    "MotionModel",
    "RangeBearing",
    "SensorModel",
    "Unicycle",
]
