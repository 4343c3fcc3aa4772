"""Calibrate a camera from views of a planar target: python calibrate.py [folder]

The folder is laid out as Zhengyou Zhang's data: Model.txt has the corners' x and y, and each of
data1.txt, data2.txt, ... their pixels in a view of 640 × 480. Without a folder, the views are
synthetic.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie import SE3, cameras, fuse
from torchlie.optim import Term, Variable, solve, solve_pnp


def camera_matrix(camera: Tensor) -> Tensor:
    """Build the intrinsic matrix from the parameters fx, skew, fy, cx, cy, k1 and k2."""
    K = torch.eye(3, dtype=camera.dtype)
    K[[0, 0, 1, 0, 1], [0, 1, 1, 2, 2]] = camera[:5]
    return K


@fuse(7, SE3, 3, 2)
def reprojection_error(camera: Tensor, pose: Tensor, corner: Tensor, pixel: Tensor) -> Tensor:
    distortion = pad(camera[5:], (0, 2))
    return cameras.project(SE3.act(pose, corner), camera_matrix(camera), distortion) - pixel


def read(path: Path) -> Tensor:
    return torch.tensor([*map(float, path.read_text().split())], dtype=torch.float64).view(-1, 2)


def synthetic_views() -> tuple[Tensor, Tensor]:
    corners = pad(torch.cartesian_prod(*torch.linspace(-3, 3, 12).double().expand(2, -1)), (0, 1))
    poses = SE3.exp(0.4 * torch.randn(8, 1, 6).double())
    poses[..., 2, 3] += 12
    camera = torch.tensor([800, 0, 810, 310, 235, -0.2, 0.1]).double()
    return corners, reprojection_error(
        camera, poses, corners, 0.2 * torch.randn(8, len(corners), 2)
    )


torch.manual_seed(0)
if sys.argv[1:]:
    corners = pad(read(Path(sys.argv[1], "Model.txt")), (0, 1))
    pixels = torch.stack([*map(read, sorted(Path(sys.argv[1]).glob("data*.txt")))])
else:
    corners, pixels = synthetic_views()

guess = torch.tensor([640, 0, 640, 320, 240, 0, 0]).double()
start = solve_pnp(corners, pixels, camera_matrix(guess)).pose
camera, poses = Variable(guess[None]), Variable(start, SE3)
view, corner = torch.cartesian_prod(torch.arange(len(pixels)), torch.arange(len(corners))).T
solution = solve(
    [Term(reprojection_error, camera[0], poses[view], corners[corner], pixels[view, corner])]
)

found = solution[camera][0]
errors = reprojection_error(found, solution[poses][:, None], corners, pixels)
deviations = errors.std() * solution.covariance(camera, 0).diagonal().sqrt()
for name, value, deviation in zip(
    ["fx", "skew", "fy", "cx", "cy", "k1", "k2"], found, deviations, strict=True
):
    print(f"{name:>4} {value:9.4f} ± {deviation:.4f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained", sharex=True, sharey=True)
before = reprojection_error(guess, start[:, None], corners, pixels)
for axis, title, views in zip(axes, ("initial", "calibrated"), (before, errors), strict=True):
    for each in views:
        axis.scatter(*each.T, s=3)
    title += f": {views.square().sum(-1).mean().sqrt():.2f} px, one colour per view"
    axis.set(title=title, xlabel="error in u, px", ylabel="error in v, px", aspect="equal")
figure.savefig("calibration.png")
