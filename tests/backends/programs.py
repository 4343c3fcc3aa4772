"""Users' steps, which between them make fused kernels of every form. Each gives a few tensors."""

import torch

from torchlie import SE3, align_points, fuse, imu, ransac, splines
from torchlie.nn import GeodesicLoss, TwistToPose
from torchlie.optim import Huber, Term, Variable, solve, solve_pnp
from torchlie.optim.dense import cholesky_solver


def _uniform(*shape, dtype=torch.float32):
    generator = torch.Generator().manual_seed(sum(shape))
    values = torch.rand(shape, generator=generator, dtype=dtype, device="cpu") - 0.5
    return values.to(torch.get_default_device()).requires_grad_()


def _with_gradients(result, *inputs):
    return [result, *torch.autograd.grad(result.sin().sum(), inputs)]


@fuse(SE3, 3, 2)
def _reprojection(pose, point, pixel):
    seen = SE3.act(pose, point)
    return seen[:2] / (seen[2] + 3).clamp(min=0.1) - pixel


def users_function():
    poses = SE3.exp(_uniform(11, 1, 6)).detach().requires_grad_()
    arguments = poses, _uniform(13, 3), _uniform(11, 13, 2)
    jacobian = _reprojection.jacobians(*arguments)[1]
    return [jacobian, *_with_gradients(_reprojection.summed(*arguments), *arguments)]


def pose_loss():
    twists, target = _uniform(130, 6), SE3.exp(_uniform(1, 130, 6).detach())[0]
    return _with_gradients(GeodesicLoss()(TwistToPose(2, 0.5)(twists), target), twists)


def dense_solve():
    points, pixels = _uniform(9, 3, dtype=torch.float64), _uniform(3, 9, 2, dtype=torch.float64)
    pose = Variable(SE3.identity(3, 1, dtype=torch.float64), SE3)
    seen = points[:, :2].detach() / 3 + 0.01 * pixels
    solution = solve([Term(_reprojection, pose[0], points, seen, loss=Huber(1.0))])
    assert solution.converged.all()
    return _with_gradients(solution[pose], pixels)


def small_systems():
    """Those of a solve's blocks, which a small problem's own kernel has built in."""
    root = _uniform(5, 6, 6, dtype=torch.float64).detach()
    matrix = root @ root.mT + torch.eye(6)
    return [cholesky_solver(matrix, matrix.diagonal(0, 1, 2))(root[..., :1])]


def huber_solve():
    pose, points = Variable(SE3.identity(1, dtype=torch.float64), SE3), _uniform(9, 3).double()
    seen = points[:, :2] / 3 + 0.05 * _uniform(9, 2)
    with torch.no_grad():
        return solve([Term(_reprojection, pose[0], points, seen, loss=Huber(0.02))])[pose]


@fuse((), ())
def _wrapped(angle, period):
    return angle.fmod(period) + angle.remainder(period) + angle.floor_divide(period)


def remainders():
    return [_wrapped(99 * _uniform(7, dtype=t), 0.1) for t in (torch.float32, torch.float64)]


def pnp():
    points, pose = _uniform(2, 8, 3, dtype=torch.float64), SE3.exp(torch.ones(6).double())
    seen = SE3.act(pose, points.detach()) + torch.tensor([0, 0, 3])
    found = solve_pnp(points, seen[..., :2] / seen[..., 2:], torch.eye(3).double()).pose
    return _with_gradients(found, points)


def _consensus(estimate, first, second, *arguments):
    """Of 24 matches, the last 6 are wrong. If only swapped, they would make chance look likely."""
    second = torch.cat([second[:18], 1.1 * second[18:].roll(1, 0)]).detach()
    generator = torch.Generator().manual_seed(0)
    found = estimate(first, second, *arguments, 0.001, max_samples=24, generator=generator)
    assert found.success
    return _with_gradients(found.pose, first)


def _two_views():
    points, motion = _uniform(24, 3, dtype=torch.float64), SE3.exp(torch.full((6,), 0.2).double())
    first = points + torch.tensor([0, 0, 2])
    return first, SE3.act(motion, first), torch.eye(3).double()


def absolute_ransac():
    first, second, K = _two_views()
    return _consensus(ransac.absolute_pose, first, second[:, :2] / second[:, 2:], K)


def relative_ransac():
    *views, K = _two_views()
    return _consensus(ransac.relative_pose, *(x[:, :2] / x[:, 2:] for x in views), K, K)


def rigid_ransac():
    return _consensus(ransac.align_points, *_two_views()[:2])


def alignment():
    source = _uniform(5, 16, 3)
    return _with_gradients(align_points(source, source.detach() + _uniform(16, 3) / 9), source)


def motion():
    twists, rates = _uniform(6, 6), _uniform(2, 20, 3)
    path = splines.bspline(SE3.exp(twists), torch.linspace(0, 3, 9))
    moved = imu.preintegrate(rates, rates.flip(1), 0.01).position
    return _with_gradients(path, twists) + _with_gradients(moved, rates)


MAIN = [users_function, pose_loss, dense_solve, small_systems, remainders]
RANSAC = [absolute_ransac, relative_ransac, rigid_ransac]
ALL = [*MAIN, *RANSAC, pnp, alignment, motion]
