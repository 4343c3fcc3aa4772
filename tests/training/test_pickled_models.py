"""Whole models that the release at 2de3e9b pickled, each with its inputs and its poses.

They are tiny results of ``load_model``, with uncertainty, and a ``Conv2d`` as the backbone of those
for images. Never remake the file: it stands for the models that users have saved.
"""

import pytest
import torch

from ..helpers import ROOT


@pytest.mark.parametrize("task", ["keypoints", "features", "box", "images"])
def test_released_models_open_and_give_the_same_poses(task):
    stored = torch.load(ROOT / "tests/stored/version3_models.pt", weights_only=False)[task]
    torch.testing.assert_close(
        stored["model"](stored["features"]), stored["poses"], rtol=1e-4, atol=1e-5
    )
