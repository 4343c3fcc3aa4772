"""Refine cameras and points together: python bundle_adjustment.py [problem.txt]

The file is a problem of Bundle Adjustment in the Large, whose cameras look along -z.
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
    poses: Tensor  # camera_T_world (C, 4, 4)
    lenses: Tensor  # f, k1 and k2 (C, 3)
    points: Tensor  # (P, 3)
    camera: Tensor  # of each sighting (M,)
    point: Tensor  # (M,)
    pixels: Tensor  # (M, 2)


@fuse(SE3, 3, 3, 2)
def misfit(pose: Tensor, lens: Tensor, point: Tensor, pixel: Tensor) -> Tensor:
    seen, (f, k1, k2) = SE3.act(pose, point), lens
    xy = -seen[:2] / seen[2]
    square = xy @ xy
    return f * (1 + square * (k1 + k2 * square)) * xy - pixel


def adjust(bundle: Bundle, iterations: int = 50) -> tuple[Solution, Bundle]:
    poses, lenses, points = Variable(bundle.poses, SE3), *map(Variable, bundle[1:3])
    camera, point, pixels = bundle[3:]
    term = Term(misfit, poses[camera], lenses[camera], points[point], pixels)
    solution = solve([term], iterations, tolerance=1e-4)
    return solution, Bundle(solution[poses], solution[lenses], solution[points], *bundle[3:])


def read(path: str | Path) -> Bundle:
    numbers = torch.from_numpy(np.array(Path(path).read_text().split(), float))
    C, P, M = numbers[:3].long().tolist()
    sightings, cameras, points = numbers[3:].split([4 * M, 9 * C, 3 * P])
    sightings, (turns, shifts, lenses) = sightings.view(M, 4), cameras.view(C, 3, 3).unbind(1)
    poses = SE3.from_rotation_translation(SO3.exp(turns), shifts)
    return Bundle(poses, lenses, points.view(P, 3), *sightings[:, :2].long().T, sightings[:, 2:])


def made_up(C: int = 20, P: int = 1500, seen_by: int = 8) -> Bundle:
    """Cameras all round the faces of a cube, with half a pixel of noise."""
    points, poses = 2 * torch.rand(P, 3).double() - 1, SE3.random(C, dtype=torch.float64)
    points /= points.abs().amax(1, keepdim=True)
    poses[:, :3, 3], lenses = torch.tensor([0, 0, -5]), torch.tensor([[500.0, 0, 0]] * C).double()
    camera = torch.rand(P, C).argsort()[:, :seen_by].flatten()
    point = torch.arange(P).repeat_interleave(seen_by)
    pixels = misfit(poses[camera], lenses[camera], points[point], torch.randn(len(point), 2) / 2)
    poses, points = SE3.plus(poses, 0.03 * torch.randn(C, 6)), points + 0.15 * torch.randn(P, 3)
    return Bundle(poses, lenses, points, camera, point, pixels)


if __name__ == "__main__":
    torch.manual_seed(0)
    bundle = read(sys.argv[1]) if sys.argv[1:] else made_up()
    solution, adjusted = adjust(bundle)
    print(f"cost {solution.cost:,.1f} after {solution.iterations} iterations")

    figure, (*maps, spread) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    reach = torch.tensor([0.02, 0.98]).double()
    low, high = bundle.points[:, ::2].quantile(reach, dim=0)
    x, z = torch.stack([1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low], 1).tolist()
    for axis, title, each in zip(maps, ("before", "after"), (bundle, adjusted), strict=True):
        poses, lenses, points, camera, point, pixels = each
        axis.scatter(*points[:, ::2].T, s=1)
        axis.set(title=title, xlabel="x", ylabel="z", xlim=x, ylim=z, aspect="equal")
        errors = misfit(poses[camera], lenses[camera], points[point], pixels).norm(dim=1)
        spread.hist(errors, np.logspace(-2, 2, 60), alpha=0.6, label=title)
    spread.set(xscale="log", xlabel="reprojection error, px", ylabel="sightings")
    spread.legend()
    figure.savefig("bundle_adjustment.png")
