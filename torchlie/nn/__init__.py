"""Layers and losses for networks that predict or refine poses."""

from .gaussian import GaussianPoseHead, GaussianPoseNLLLoss, PoseGaussian
from .head_with_loss import HeadWithLoss
from .heads import PoseHead
from .learnable import LearnablePoses
from .losses import ChordalLoss, GeodesicLoss, PointMatchingLoss
from .twists import PoseUpdate, TwistToPose

__all__ = [
    "ChordalLoss",
    "GaussianPoseHead",
    "GaussianPoseNLLLoss",
    "GeodesicLoss",
    "HeadWithLoss",
    "LearnablePoses",
    "PointMatchingLoss",
    "PoseGaussian",
    "PoseHead",
    "PoseUpdate",
    "TwistToPose",
]
