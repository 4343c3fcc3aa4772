import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from torchlie import SE3, SO3
from torchlie.imu import preintegrate

from . import oracles
from .helpers import real_file


def readings(*shape):
    gyro, accel = torch.randn(2, *shape, 3, dtype=torch.float64)
    return gyro, 5 * accel, 0.05 + 0.1 * torch.rand(shape, dtype=torch.float64)


@pytest.mark.parametrize("count", [0, 1, 2, 7, 70])
@pytest.mark.parametrize("rate", [0, 1, 30])
def test_the_motion_is_a_product_of_matrix_exponentials(count, rate, dtype):
    gyro, accel, dt = readings(2, count)
    generators, whole = torch.zeros(2, count, 5, 5).double(), torch.eye(5).double().expand(2, 5, 5)
    generators[..., :3, :3], generators[..., :3, 3] = oracles.hat(SO3, rate * gyro), accel
    generators[..., 3, 4] = 1
    for step in (dt[..., None, None] * generators).matrix_exp().unbind(1):
        whole = whole @ step
    found = preintegrate((rate * gyro).to(dtype), accel.to(dtype), dt.to(dtype))
    expected = (whole[:, :3, :3], whole[:, :3, 3], whole[:, :3, 4], whole[:, 3, 4])
    tolerance = 500 * torch.finfo(dtype).eps
    torch.testing.assert_close(
        found[:4], [x.to(dtype) for x in expected], atol=tolerance, rtol=tolerance
    )
    assert found.covariance is None


def test_the_covariance_is_that_of_many_noisy_runs():
    gyro, accel, dt = readings(11)
    noises = torch.tensor([[1, 2, 3], [9, 4, 2]], dtype=torch.float64) * 1e-3
    clean = preintegrate(gyro, accel, dt, *noises)
    # White noise also varies within a sample.
    gyro, accel, dt = (x.repeat_interleave(4, 0) for x in (gyro, accel, dt / 4))
    shakes = noises[:, None, None] * torch.randn(2, 20_000, 44, 3) / dt[:, None].sqrt()
    noisy = preintegrate(gyro + shakes[0], accel + shakes[1], dt)
    errors = [SO3.minus(noisy.rotation, clean.rotation), noisy[1] - clean[1], noisy[2] - clean[2]]
    white = torch.linalg.solve(torch.linalg.cholesky(clean.covariance), torch.cat(errors, 1).T)
    torch.testing.assert_close(white.cov(), torch.eye(9).double(), atol=0.04, rtol=0)


def test_one_sample_has_the_covariance_of_white_noise():
    still = torch.zeros(1, 3, dtype=torch.float64)
    covariance = preintegrate(still, still, 0.01, 0.01, 0.01).covariance
    blocks = still.new_tensor([[1e-6, 0, 0], [0, 1e-6, 5e-9], [0, 5e-9, 1e-10 / 3]])
    torch.testing.assert_close(covariance, blocks.kron(torch.eye(3)), rtol=1e-12, atol=0)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("turn, tolerance", [(0, 1e-10), (0.1, 1e-7), (1, 1e-3), (3, 1e-2)])
def test_the_covariance_is_van_loans(turn, tolerance, count):
    """However a second of constant readings is cut into samples."""
    gyro, accel, _ = readings()
    gyro *= turn / gyro.norm()
    noises = torch.tensor([[1, 2, 3], [9, 4, 2]], dtype=torch.float64) / 10
    # In the moving body's frame, the errors obey a linear equation with constant coefficients.
    F = torch.block_diag(*[-oracles.hat(SO3, gyro)] * 3)
    F[3:6, :3], F[6:, 3:6] = -oracles.hat(SO3, accel), torch.eye(3)
    blocks = torch.block_diag(-F, F.T)
    blocks[:6, 9:15] = noises.flatten().square().diag()
    blocks = blocks.matrix_exp()
    R = oracles.exp(SO3, gyro)
    frames = torch.block_diag(torch.eye(3), R, R)
    expected = frames @ blocks[9:, 9:].T @ blocks[:9, 9:] @ frames.T
    found = preintegrate(gyro.expand(count, 3), accel.expand(count, 3), 1 / count, *noises)
    whiten = torch.linalg.cholesky(expected).inverse()
    white = whiten @ found.covariance @ whiten.T
    torch.testing.assert_close(white, torch.eye(9).double(), atol=tolerance, rtol=0)


@pytest.mark.exhaustive
def test_gradcheck_and_padding():
    gyro, accel, dt = readings(3)
    gyro[0], gyro[1] = 0, 20 * gyro[1]

    def layer(gyro, accel, dt, noise):
        motion = preintegrate(gyro, accel, dt, noise, 0.5)
        return *motion.predict(torch.eye(4).double(), accel[0], (0, 0, -9.81)), motion.covariance

    inputs = [x.requires_grad_() for x in (gyro, accel, dt, torch.tensor(0.3).double())]
    assert gradcheck(layer, inputs)
    padded = [torch.cat([x, torch.full((2, 3), torch.nan)]) for x in (gyro, accel)]
    found = layer(*padded, torch.cat([dt, torch.zeros(2)]), inputs[3])
    torch.testing.assert_close(found, layer(*inputs))


def test_euroc_ends_as_near_the_truth_as_gtsam():
    tables = [real_file(f"data/euroc/V1_02_{name}.csv") for name in ("imu_40s", "groundtruth_38s")]
    imu, truth = (torch.from_numpy(np.loadtxt(path, delimiter=",")) for path in tables)
    states = truth[::200][:38]
    first = (imu[:, 0] - states[:-1, :1]).abs().argmin(1)
    windows = imu[first[:, None] + torch.arange(200)]
    gyro, accel = (windows[..., 1:] - states[:-1, None, 11:]).split(3, -1)
    poses = SE3.from_translation_quaternion(states[:, 1:4], states[:, 4:8], order="wxyz")
    ends, _ = preintegrate(gyro, accel, 0.005).predict(poses[:-1], states[:-1, 8:11], [0, 0, -9.81])
    errors = poses[1:].inverse() @ ends
    metres, degrees = (
        errors[:, :3, 3].norm(dim=1),
        oracles.log(SE3, errors)[:, 3:].norm(dim=1).rad2deg(),
    )
    assert round(metres.median().item(), 4) <= 0.0259
    assert round(degrees.median().item(), 3) <= 0.081


def test_compile():
    inputs = [x.float() for x in readings(2, 9)]
    compiled = torch.compile(preintegrate, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(*inputs), preintegrate(*inputs))


def test_refusals():
    gyro, accel, dt = readings(5)
    with pytest.raises(ValueError, match=r"dt must be a number or broadcast to \(5,\)"):
        preintegrate(gyro, accel, dt[:, None])
    with pytest.raises(TypeError, match="dt must have a floating-point"):
        preintegrate(gyro, accel, dt.long())
    with pytest.raises(ValueError, match="the same T"):
        preintegrate(gyro, accel[:1], dt)
    with pytest.raises(ValueError, match="accel_noise must be"):
        preintegrate(gyro, accel, dt, accel_noise=torch.eye(3))
    with pytest.raises(TypeError, match="gravity must be"):
        preintegrate(gyro, accel, dt).predict(torch.eye(4), accel[0], 9.81)


def test_steps_of_no_time_or_backwards_and_half_precision():
    gyro, accel, dt = readings(3)
    dt = (dt * torch.tensor([1, 0, -3])).requires_grad_()
    assert gradcheck(lambda dt: preintegrate(gyro, accel, dt)[:4], dt)
    assert (preintegrate(gyro, accel, dt, 0.1, 0.1).covariance.diagonal() > 0).all()
    narrow = preintegrate(gyro.half(), accel.half(), np.float32(0.005), np.float32(1e-4), 1e-3)
    assert narrow.rotation.dtype == torch.float16
    assert (narrow.covariance.diagonal() > 0).all()
