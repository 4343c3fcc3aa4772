"""Pickles one of each kind of a release's objects with the values it gives, for test_released.py.

In another folder, with PYTHONPATH=release:repository, import this module and call ``record``.
Solution and PnPSolution are absent because no release could pickle them.
"""

import gzip
import pickle
import tempfile
from pathlib import Path
from pkgutil import resolve_name

import torch
from torch import nn

import torchlie
from torchlie import (
    SE2,
    SE3,
    SO3,
    autograd,
    distributions,
    filters,
    imu,
    kinematics,
    optim,
    splines,
)
from torchlie import nn as layers
from torchlie import trajectory as paths

from .names import names

URDF = """<robot><link name="a"/><link name="b"/><link name="c"/>
<joint name="turn" type="revolute"><parent link="a"/><child link="b"/><origin xyz="0 1 2"/>
<limit lower="-1" upper="1"/></joint>
<joint name="slide" type="prismatic"><parent link="b"/><child link="c"/><origin rpy="1 0 0"/>
<limit lower="0" upper="1"/><mimic joint="turn" multiplier="2"/></joint></robot>"""


@torchlie.fuse(SE3, 3, 3)
def point_error(pose, point, target):
    return SE3.act(pose, point) - target


class Mover(nn.Module):
    """A user's layer that holds a fused method of its own."""

    def __init__(self):
        super().__init__()
        self.forward = torchlie.fuse(SE3, 3)(self.move)

    def move(self, pose, point):
        return 2 * SE3.act(pose, point)


def wave(*shape):
    """Arbitrary numbers that do not depend on torch's random generator."""
    return torch.arange(1.0, torch.Size(shape).numel() + 1).square().sin().view(shape)


def fields(*names):
    return lambda value: [getattr(value, name) for name in names]


def cases():
    """For each kind of object, a function that makes one and a function that uses it."""

    a, b, points = SE3.exp(wave(4, 6)), SE3.exp(wave(4, 6) / 2), wave(4, 3)
    cloud, stamps = wave(8, 3), 10**9 * torch.arange(4)
    reference, estimate = paths.Trajectory(a, stamps), paths.Trajectory(b, stamps)
    readings = (0.1 * torch.eye(3), wave(3, 2), 1 + wave(3, 1, 2), 0.1)
    edges = torch.tensor([[0, 1], [1, 2], [2, 3], [3, 0]])
    graph = optim.PoseGraph(a, edges, SE3.exp(wave(4, 6) / 9), torch.eye(6))

    def robot():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "arm.urdf").write_text(URDF)
            return kinematics.KinematicTree.from_urdf(Path(folder, "arm.urdf"))

    def kalman(kind):
        motion = filters.Unicycle((0.2, 0.1), learnable=True)
        return kind(motion, filters.RangeBearing([[5.0, 1.0]], (0.3, 0.05)))

    def term(loss=None):
        pose = optim.Variable(SE3.identity(1), SE3)
        targets = SE3.act(b[0], cloud) + wave(8, 3).flip(0) / 9
        return pose, optim.Term(point_error, pose[0], cloud, targets, loss=loss)

    def solution_values(pose, term):
        solution = optim.solve([term])
        return solution[pose], solution.cost, solution.converged, solution.covariance(pose, 0)

    def fuse_error():
        return torchlie.FuseError("f cannot be fused")

    def density(poses):
        return lambda x: (x.log_prob(poses), x.score(poses), x.support.check(x.rsample()))

    def path_values(x):
        return x.poses, x.timestamps_ns, x.interpolate(stamps[:2] + 10**8, 2.0).poses

    def filtered(start):
        return lambda x: tuple(x(start, *readings))

    def robust(loss):
        return solution_values(*term(loss))

    return {
        "groups": (lambda: [SO3, SE3, SE2], lambda x: [g.exp(wave(g.dof)) for g in x]),
        "group method": (lambda: SE3.minus, lambda x: x(a, b)),
        "autograd function": (lambda: autograd.SE3Log, lambda x: x.apply(a)),
        "spline": (lambda: splines.bspline, lambda x: x(a, torch.tensor([0.2, 0.7]))),
        "fused function": (lambda: point_error, lambda x: x(a, points, points)),
        "fused group method": (lambda: torchlie.fuse(SE3, 3)(SE3.act), lambda x: x(a, points)),
        "fused bound method": (Mover, lambda x: x(a, points)),
        "method of a fused function": (lambda: point_error.summed, lambda x: x(a, points, points)),
        "FuseError": (
            fuse_error,
            lambda x: (isinstance(x, torchlie.FuseError), str(x) == str(fuse_error())),
        ),
        "PoseHead": (lambda: layers.PoseHead(3, "9d"), lambda x: x(points)),
        "GaussianPoseHead": (lambda: layers.GaussianPoseHead(3), lambda x: tuple(x(points))),
        "PoseGaussian": (lambda: layers.GaussianPoseHead(3)(points), fields("pose", "covariance")),
        "TwistToPose": (lambda: layers.TwistToPose(2.0, 0.5), lambda x: x(wave(4, 6))),
        "PoseUpdate": (lambda: layers.PoseUpdate("left"), lambda x: x(a, wave(4, 6))),
        "LearnablePoses": (lambda: layers.LearnablePoses(a, frozen=[0]), lambda x: x()),
        "GeodesicLoss": (lambda: layers.GeodesicLoss(2.0), lambda x: x(a, b)),
        "ChordalLoss": (lambda: layers.ChordalLoss(2.0), lambda x: x(a, b)),
        "PointMatchingLoss": (lambda: layers.PointMatchingLoss(cloud, a[:2]), lambda x: x(a, b)),
        "GaussianPoseNLLLoss": (
            layers.GaussianPoseNLLLoss,
            lambda x: x(layers.PoseGaussian(a, torch.eye(6)), b),
        ),
        "ExtendedKalmanFilter": (
            lambda: kalman(filters.ExtendedKalmanFilter),
            filtered(torch.zeros(3)),
        ),
        "InvariantKalmanFilter": (
            lambda: kalman(filters.InvariantKalmanFilter),
            filtered(torch.eye(3)),
        ),
        "FilterResult": (
            lambda: kalman(filters.ExtendedKalmanFilter)(torch.zeros(3), *readings),
            fields("means", "covariances", "log_likelihood"),
        ),
        "KinematicTree": (robot, lambda x: (x(wave(4, 1)), x.limits)),
        "IsotropicGaussian": (
            lambda: distributions.IsotropicGaussian(SE3.rotation(a), 0.5),
            density(SE3.rotation(b)),
        ),
        "TangentNormal": (lambda: distributions.TangentNormal(a, torch.eye(6)), density(b)),
        "support": (
            lambda: distributions.TangentNormal(a, torch.eye(6)).support,
            lambda x: x.check(torch.cat([a, 2 * a])),
        ),
        "Preintegration": (
            lambda: imu.preintegrate(cloud, cloud, 0.1, gyro_noise=0.1, accel_noise=0.1),
            lambda x: (x.covariance, x.predict(a, points, (0, 0, -9.81))),
        ),
        "Trajectory": (lambda: reference, path_values),
        "PoseErrors": (
            lambda: paths.absolute_error(reference, estimate, align="sim3"),
            fields("translation", "rotation", "scale", "translation_statistics"),
        ),
        "Statistics": (
            lambda: paths.relative_error(reference, estimate).rotation_statistics,
            fields("rmse", "median"),
        ),
        "Drift": (
            lambda: paths.drift(reference, estimate, lengths=[1.0], step=1),
            fields("translation_percent", "segments"),
        ),
        "PoseGraph": (lambda: graph, lambda x: optim.optimize_pose_graph(x).cost),
        "PoseGraphSolution": (
            lambda: optim.optimize_pose_graph(graph),
            fields("poses", "cost", "converged"),
        ),
        "Term": (term, lambda x: solution_values(*x)),
        "Huber": (lambda: optim.Huber(0.1), robust),
        "Cauchy": (lambda: optim.Cauchy(0.1), robust),
    }


def record(output):
    """Pickle each object by itself, so that one failure does not hide the rest."""
    objects, exports = {}, {}
    for name, (make, use) in cases().items():
        value = make()
        expected = _plain(use(value))  # Using it first fills its caches, as a user's would be.
        objects[name] = pickle.dumps(value), pickle.dumps(expected)
    for path in names()["signatures"]:
        if "." not in path.partition(":")[2]:
            exports[path] = pickle.dumps(resolve_name(path))
    Path(output).write_bytes(gzip.compress(pickle.dumps((objects, exports))))


def _plain(value):
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    return value.detach().clone() if isinstance(value, torch.Tensor) else value
