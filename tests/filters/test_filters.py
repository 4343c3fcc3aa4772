"""The Kalman filters and their models. tests/test_docs.py runs the Monte Carlo comparison."""

import math
import os

import pytest
import torch
from torch.autograd import gradcheck

from examples.robot import CONTROL_STD, DT, LANDMARKS, MEASUREMENT_STD, as_pose, simulate
from torchlie import SE2
from torchlie.filters import (
    ExtendedKalmanFilter,
    InvariantKalmanFilter,
    MotionModel,
    RangeBearing,
    SensorModel,
    Unicycle,
)

from .. import oracles
from ..helpers import assert_all_close, value_and_gradients

F64 = torch.float64
both = pytest.mark.parametrize("kind", [ExtendedKalmanFilter, InvariantKalmanFilter])


def build(kind, landmarks=LANDMARKS, measurement_std=MEASUREMENT_STD, **options):
    return kind(
        Unicycle(CONTROL_STD, **options), RangeBearing(landmarks, measurement_std, **options)
    )


def mean_of(kind, state):
    return state if kind is ExtendedKalmanFilter else as_pose(state)


def numeric_jacobian(function, x):
    steps = 1e-6 * torch.eye(len(x), dtype=F64)
    return torch.stack([(function(x + h) - function(x - h)) / 2e-6 for h in steps], -1)


def test_models_and_their_analytic_jacobians():
    state, control = torch.tensor([1, 2, 0.5], dtype=F64), torch.tensor([2, -1], dtype=F64)
    motion, sensor = Unicycle(CONTROL_STD), RangeBearing([[4.0, 6.0], [0, 2]], MEASUREMENT_STD)
    expected = [1 + 0.2 * math.cos(0.5), 2 + 0.2 * math.sin(0.5), 0.4]
    assert motion(state, control, 0.1).tolist() == pytest.approx(expected)
    expected = [5, math.atan2(4, 3) - 0.5, 1, math.pi - 0.5]
    assert sensor(state).flatten().tolist() == pytest.approx(expected)
    numeric = [
        numeric_jacobian(lambda x: motion(x, control, 0.1), state),
        numeric_jacobian(lambda u: motion(state, u, 0.1), control),
        numeric_jacobian(sensor, state),
    ]
    analytic = [*motion.jacobians(state, control, 0.1), sensor.jacobian(state)]
    torch.testing.assert_close(analytic, numeric, rtol=0, atol=1e-8)


def test_extended_filter_is_the_textbooks():
    ekf, run = build(ExtendedKalmanFilter).double(), simulate(torch.zeros(1, 3), 5)
    controls, measurements = run.controls.double(), run.measurements[0].double()
    mean, cov = torch.zeros(3, dtype=F64), 0.1 * torch.eye(3, dtype=F64)
    result, total = ekf(mean, cov, controls, measurements, DT), 0
    W, R = ekf.motion.std.square().diag(), ekf.sensor.std.square().repeat(3).diag()
    for control, readings in zip(controls, measurements, strict=True):
        stepped = ekf.update(*ekf.predict(mean, cov, control, DT), readings)
        F, Q = ekf.motion.jacobians(mean, control, DT)
        mean, cov = ekf.motion(mean, control, DT), F @ cov @ F.T + Q @ W @ Q.T
        H, innovation = (
            ekf.sensor.jacobian(mean).flatten(0, 1),
            (readings - ekf.sensor(mean)).flatten(),
        )
        S = H @ cov @ H.T + R
        gain = cov @ H.T @ S.inverse()
        mean, cov = mean + gain @ innovation, cov - gain @ S @ gain.T
        total += torch.distributions.MultivariateNormal(0 * innovation, S).log_prob(innovation)
        assert_all_close(stepped, [mean, cov])
    assert_all_close(
        [result.means[-1], result.covariances[-1], result.log_likelihood], [mean, cov, total]
    )


def test_invariant_prediction_is_the_exact_exponential():
    iekf, control = build(InvariantKalmanFilter).double(), torch.tensor([2, 1.5], dtype=F64)
    mean, root = SE2.random(dtype=F64), torch.randn(3, 3, dtype=F64)

    def drive(pose, u):
        return pose @ oracles.exp(SE2, torch.stack([u[0], 0 * u[0], u[1]]))

    def error(pose):
        return oracles.log(SE2, drive(mean, control).inverse() @ pose)

    F = numeric_jacobian(lambda xi: error(drive(mean @ oracles.exp(SE2, xi), control)), 0 * root[0])
    Q = numeric_jacobian(lambda u: error(drive(mean, u)), control) * iekf.motion.std
    expected = (drive(mean, control), F @ root @ root.T @ F.T + Q @ Q.T)
    torch.testing.assert_close(iekf.predict(mean, root @ root.T, control, 1.0), expected)


@both
def test_batches_gradients_and_masks(kind):
    model, run = build(kind, learnable=True).double(), simulate(torch.zeros(2, 3), 3)
    mask, dt = torch.rand(2, 3, 3) < 0.6, torch.full((3,), DT, dtype=F64)

    def outputs(state, root, controls, measurements, mask=mask):
        result = model(mean_of(kind, state), root @ root.mT, controls, measurements, dt, mask)
        return torch.cat([x.reshape(*result.log_likelihood.shape, -1) for x in result], -1)

    inputs = [
        x.double() for x in (torch.zeros(3), 0.2 * torch.eye(3), run.controls, run.measurements)
    ]
    clean = value_and_gradients(outputs, inputs)
    assert_all_close([outputs(*inputs[:3], inputs[3][1], mask[1])], [clean[0][1]])
    assert gradcheck(outputs, [x.clone().requires_grad_() for x in inputs], fast_mode=True)
    inputs[3][~mask] = torch.nan
    assert_all_close(value_and_gradients(outputs, inputs), clean, eps=1)
    outputs(*inputs).sum().backward()
    assert [bool(p.grad.isfinite().all() and p.grad.all()) for p in model.parameters()] == [
        True
    ] * 2


@both
def test_a_masked_landmark_is_an_absent_one(kind):
    run, start = simulate(torch.zeros(1, 3), 4), (mean_of(kind, torch.zeros(3)), torch.eye(3))
    masked = build(kind)(
        *start, run.controls, run.measurements, DT, torch.tensor([True, True, False])
    )
    absent = build(kind, LANDMARKS[:2])(*start, run.controls, run.measurements[..., :2, :], DT)
    assert_all_close(masked, absent)


@both
def test_bearings_wrap(kind):
    model, mean = build(kind, [[-5.0, 0.01]]), mean_of(kind, torch.zeros(3))
    readings = torch.tensor([[[5, 0.01 - math.pi]], [[5, 0.01 + math.pi]]])
    means, _ = model.update(mean, torch.eye(3), readings)
    assert_all_close([means[0]], [means[1]])
    assert (means - mean).abs().max() < 0.02


@both
@pytest.mark.parametrize("distance", [0, 1e-30, 2e-4])
def test_standing_on_a_landmark(kind, distance, dtype):
    model = build(kind, [[distance, 0.0], [3, 4]]).to(dtype)

    def updated(state, cov, readings):
        return torch.cat([x.flatten() for x in model.update(mean_of(kind, state), cov, readings)])

    inputs = [torch.zeros(3), torch.eye(3), torch.tensor([[0.1, 1.0], [5, 0.9]])]
    assert all(
        x.isfinite().all() for x in value_and_gradients(updated, [x.to(dtype) for x in inputs])
    )


@both
def test_covariance_stays_symmetric_and_positive_in_float32(kind):
    """Three robots: blind, with one very exact landmark, and with all three."""
    steps = int(os.environ.get("TORCHLIE_FILTER_STEPS", 2000))
    model, run = build(kind, measurement_std=(1e-3, 1e-4)), simulate(torch.zeros(3, 3), steps)
    mask = torch.arange(3) < torch.tensor([[0], [1], [3]])
    mean, cov, history = mean_of(kind, torch.zeros(3)), 100 * torch.eye(3), []
    for control, readings in zip(run.controls, model.sensor(run.states).unbind(1), strict=True):
        mean, cov = model.update(*model.predict(mean, cov, control, DT), readings, mask)
        history.append(cov)
    covariances = torch.stack(history)
    assert covariances.dtype == torch.float32
    assert torch.equal(covariances, covariances.mT)
    assert torch.linalg.eigvalsh(covariances.double()).min() > 0
    SE2.validate(mean if kind is InvariantKalmanFilter else as_pose(mean), tolerance=1e-6)


class Sideways(MotionModel):
    """With no Jacobian of its own."""

    def forward(self, state, control, dt):
        return state + self.twist(control, dt)

    def twist(self, control, dt):
        return dt[..., None] * torch.nn.functional.pad(control, (1, 1))


class Position(SensorModel):
    def forward(self, state):
        return state[..., None, :2]


@both
def test_users_own_models(kind):
    model = kind(Sideways([2.0]), Position([1.0, 1.0]))
    mean, cov = model.predict(
        mean_of(kind, torch.zeros(4, 3)), torch.zeros(3, 3), torch.ones(1), 0.5
    )
    mean, cov = model.update(mean, cov, torch.tensor([[0.0, 1.5]]))
    expected = mean_of(kind, torch.tensor([0.0, 1, 0])), torch.tensor([0, 0.5, 0]).diag()
    assert_all_close([mean[3], cov[3]], expected)


@both
def test_bad_arguments_are_refused(kind):
    model, mean, cov = build(kind), mean_of(kind, torch.zeros(3)), torch.eye(3)
    with pytest.raises(ValueError, match=r"control must have shape \(\.\.\., 2\)"):
        model.predict(mean, cov, torch.zeros(3), DT)
    with pytest.raises(ValueError, match=r"cov must have shape \(\.\.\., 3, 3\)"):
        model.predict(mean, cov[:2], torch.zeros(2), DT)
    with pytest.raises(ValueError, match=r"measurements must have shape \(\.\.\., 3, 2\)"):
        model.update(mean, cov, torch.zeros(1, 2))
    with pytest.raises(TypeError, match="mask must be a bool tensor"):
        model.update(mean, cov, torch.zeros(3, 2), torch.ones(3))
    with pytest.raises(ValueError, match="the same T > 0"):
        model(mean, cov, torch.zeros(4, 2), torch.zeros(5, 3, 2), DT)
    with pytest.raises(ValueError, match="finite and positive"):
        RangeBearing(LANDMARKS, (0.1, 0))
    with pytest.raises(TypeError, match="motion must be a MotionModel"):
        kind(model.sensor, model.motion)
