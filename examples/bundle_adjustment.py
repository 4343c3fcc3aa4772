"""Refine cameras and points together: python bundle_adjustment.py [problem.txt]

The file has the format of Bundle Adjustment in the Large (Agarwal et al., 2010), whose cameras look
along -z. Without a file, the problem is synthetic.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from torchlie import SE3, SO3, fuse
from torchlie.optim import Solution, Term, Variable, solve


class Bundle(NamedTuple):
    """A problem of C cameras, P points and M observations."""

    poses: Tensor  # camera_T_world (C, 4, 4)
    lenses: Tensor  # focal length f and radial distortion k1, k2 (C, 3)
    points: Tensor  # in the world frame (P, 3)
    camera: Tensor  # the index of each observation's camera (M,)
    point: Tensor  # the index of each observation's point (M,)
    pixels: Tensor  # the observed projections (M, 2)


@fuse(SE3, 3, 3, 2)
def misfit(pose: Tensor, lens: Tensor, point: Tensor, pixel: Tensor) -> Tensor:
    """Return the reprojection error of one observation, in pixels."""
    in_camera, (f, k1, k2) = SE3.act(pose, point), lens
    xy = -in_camera[:2] / in_camera[2]
    r2 = xy @ xy
    return f * (1 + r2 * (k1 + k2 * r2)) * xy - pixel


def adjust(bundle: Bundle, iterations: int = 50) -> tuple[Solution, Bundle]:
    """Minimise the reprojection error. Returns the solution and the refined problem."""
    poses = Variable(bundle.poses, SE3)
    lenses, points = Variable(bundle.lenses), Variable(bundle.points)
    camera, point = bundle.camera, bundle.point
    term = Term(misfit, poses[camera], lenses[camera], points[point], bundle.pixels)
    solution = solve([term], iterations, tolerance=1e-4)
    refined = bundle._replace(
        poses=solution[poses], lenses=solution[lenses], points=solution[points]
    )
    return solution, refined


def read(path: str | Path) -> Bundle:
    numbers = torch.from_numpy(np.array(Path(path).read_text().split(), float))
    C, P, M = numbers[:3].long().tolist()
    observations, cameras, points = numbers[3:].split([4 * M, 9 * C, 3 * P])
    observations = observations.view(M, 4)
    rotation_vectors, translations, lenses = cameras.view(C, 3, 3).unbind(1)
    poses = SE3.from_rotation_translation(SO3.exp(rotation_vectors), translations)
    camera, point = observations[:, :2].long().T
    return Bundle(poses, lenses, points.view(P, 3), camera, point, observations[:, 2:])


def synthetic_problem(C: int = 20, P: int = 1500, views_per_point: int = 8) -> Bundle:
    """Observe points on a cube from all sides, with half a pixel of noise."""
    points, poses = 2 * torch.rand(P, 3).double() - 1, SE3.random(C, dtype=torch.float64)
    points /= points.abs().amax(1, keepdim=True)
    poses[:, :3, 3], lenses = torch.tensor([0, 0, -5]), torch.tensor([[500.0, 0, 0]] * C).double()
    camera = torch.rand(P, C).argsort()[:, :views_per_point].flatten()
    point = torch.arange(P).repeat_interleave(views_per_point)
    pixels = misfit(poses[camera], lenses[camera], points[point], torch.randn(len(point), 2) / 2)
    poses, points = SE3.plus(poses, 0.03 * torch.randn(C, 6)), points + 0.15 * torch.randn(P, 3)
    return Bundle(poses, lenses, points, camera, point, pixels)


if __name__ == "__main__":
    torch.manual_seed(0)
    bundle = read(sys.argv[1]) if sys.argv[1:] else synthetic_problem()
    solution, adjusted = adjust(bundle)
    print(f"cost {solution.cost:,.1f} after {solution.iterations} iterations")

    figure, (*maps, histogram) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    quantiles = torch.tensor([0.02, 0.98]).double()
    low, high = bundle.points[:, ::2].quantile(quantiles, dim=0)
    x, z = torch.stack([1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low], 1).tolist()
    for axis, title, each in zip(maps, ("before", "after"), (bundle, adjusted), strict=True):
        poses, lenses, points, camera, point, pixels = each
        axis.scatter(*points[:, ::2].T, s=1)
        axis.set(title=title, xlabel="x", ylabel="z", xlim=x, ylim=z, aspect="equal")
        errors = misfit(poses[camera], lenses[camera], points[point], pixels).norm(dim=1)
        histogram.hist(errors, np.logspace(-2, 2, 60), alpha=0.6, label=title)
    histogram.set(xscale="log", xlabel="reprojection error, px", ylabel="observations")
    histogram.legend()
    figure.savefig("bundle_adjustment.png")
