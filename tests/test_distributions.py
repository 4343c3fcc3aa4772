import copy
import math

import mpmath
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

from torchlie import SE3, SO3
from torchlie.distributions import IsotropicGaussian, TangentNormal
from torchlie.nn import PoseGaussian

from . import oracles
from .table import GROUPS

EYE = torch.eye(3, dtype=torch.float64)
AXIS = torch.tensor([2.0, -3, 6], dtype=torch.float64) / 7
ANGLES = [0, 1e-9, 9e-5, 2e-4, 3e-3, 0.1, 1, 1.999, 2.001, 3, math.pi - 1e-4, math.pi]


def heat_kernel(angle, scale):
    """Its logarithm and slope, by the defining series, in as many digits as cancel."""
    lost = (angle / scale) ** 2 / 2
    with mpmath.workdps(50 + int(lost / 2.3)):
        w, t = mpmath.mpf(angle) + mpmath.mpf("1e-15"), mpmath.mpf(scale) ** 2 / 2
        total = slope = 0
        for degree in range(3 + int(math.sqrt(2 * (lost + 70)) / scale)):
            half = degree + mpmath.mpf(0.5)
            weight, (cos, sin) = (
                2 * half * mpmath.exp(-degree * (degree + 1) * t),
                mpmath.cos_sin(half * w),
            )
            total, slope = total + weight * sin, slope + weight * half * cos
        value = mpmath.log(total / mpmath.sin(w / 2) / (8 * mpmath.pi**2))
        return float(value), float(slope / total - mpmath.cot(w / 2) / 2)


@pytest.mark.parametrize("scale", [1e-3, 0.02, 0.1, 0.5, 0.999, 1.0, 2.0, 10.0])
def test_the_heat_kernel_and_its_score_are_the_series(scale):
    angles = [a for a in ANGLES if a < 60 * scale][-3 if scale < 0.01 else 0 :]
    rotations = oracles.exp(SO3, torch.tensor(angles, dtype=torch.float64)[:, None] * AXIS)
    values, slopes = torch.tensor([heat_kernel(a, scale) for a in angles], dtype=torch.float64).T
    distribution = IsotropicGaussian(EYE, scale)
    torch.testing.assert_close(distribution.log_prob(rotations), values, rtol=1e-12, atol=1e-12)
    scores = distribution.score(rotations)
    torch.testing.assert_close(scores, slopes[:, None] * AXIS, rtol=1e-10, atol=1e-10)


def test_float32_is_finite_and_near_everywhere(backend):
    scales = torch.logspace(-3, 1, 21).requires_grad_()
    rotations = SO3.exp(torch.tensor(ANGLES)[:, None, None] * AXIS.float()).requires_grad_()
    distribution = IsotropicGaussian(EYE.float(), scales)
    values, scores = distribution.log_prob(rotations), distribution.score(rotations)
    gradients = torch.autograd.grad(
        values.sum() + distribution.rsample((9,)).sum(), (scales, rotations)
    )
    assert all(x.isfinite().all() for x in (scores, *gradients))
    expected = IsotropicGaussian(EYE, scales.double()).log_prob(rotations.double())
    torch.testing.assert_close(values, expected.float(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-3, 0.2, 0.339, 0.341, 0.9, 3.0])
def test_samples_invert_the_distribution_function(scale):
    loc = SO3.random(dtype=torch.float64)
    distribution, state = IsotropicGaussian(loc, scale), torch.get_rng_state()
    twists = oracles.scipy_vector("as_rotvec", loc.T @ distribution.sample((2000,)))
    torch.set_rng_state(state)
    uniform, angles = torch.rand(3, 2000, dtype=torch.float64)[0], twists.norm(dim=1)
    l = torch.arange(1, 12 / scale + 9, dtype=torch.float64)  # noqa: E741
    weights = (2 * l + 1) * torch.exp(-l * (l + 1) * scale**2 / 2)
    w = angles[:50, None]
    shares = (weights * ((l * w).sin() / l - ((l + 1) * w).sin() / (l + 1))).sum(1) + (w - w.sin())[
        :, 0
    ]
    torch.testing.assert_close(shares / math.pi, uniform[:50], rtol=0, atol=1e-10)
    for component in (twists / angles[:, None]).T:
        assert stats.kstest(component, stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_gradients_of_the_heat_kernel():
    def everything(loc, scale, value):
        torch.manual_seed(1)
        distribution = IsotropicGaussian(SO3.exp(loc), scale)
        return distribution.rsample((2,)), *(
            f(SO3.exp(value)) for f in (distribution.log_prob, distribution.score)
        )

    value = torch.tensor([0, 0.5, 3.1], dtype=torch.float64)[:, None, None] * AXIS
    inputs = [torch.zeros(3).double(), torch.tensor([0.1, 0.5, 1, 2.0]).double(), value]
    assert gradcheck(everything, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.__name__)
def test_a_tangent_normal_has_the_density_of_its_samples(group):
    loc, eye = group.random(dtype=torch.float64), torch.eye(group.dof, dtype=torch.float64)
    L = 0.3 * eye + 0.1 * torch.randn_like(eye).tril(-1)
    distribution, normal = (
        TangentNormal(loc, L, group),
        torch.distributions.MultivariateNormal(0 * eye[0], scale_tril=L),
    )
    torch.testing.assert_close(
        group.minus(distribution.sample((20_000,)), loc).T.cov().view_as(L),
        L @ L.T,
        atol=0.01,
        rtol=0,
    )

    def log_prob(value):
        twist = oracles.log(group, loc.inverse() @ value)
        return normal.log_prob(twist) - oracles.left_jacobian(group, -twist).logdet()

    values = torch.cat([loc[None], distribution.sample((3,))])
    torch.testing.assert_close(distribution.log_prob(values), log_prob(values))
    ahead, behind = (log_prob(values[:, None] @ oracles.exp(group, s * eye)) for s in (1e-5, -1e-5))
    torch.testing.assert_close(
        distribution.score(values), (ahead - behind) / 2e-5, atol=1e-6, rtol=0
    )


def test_gradients_of_a_tangent_normal():
    def everything(loc, L, value):
        torch.manual_seed(1)
        distribution = PoseGaussian(SE3.exp(loc), L.tril()).distribution()
        return distribution.rsample(), distribution.log_prob(SE3.exp(value))

    inputs = [torch.zeros(6), torch.eye(6) + 0.1, torch.rand(6) * torch.arange(2)[:, None]]
    assert gradcheck(everything, [x.double().requires_grad_() for x in inputs])


def test_the_two_agree_for_small_scales_and_mix_and_compile():
    isotropic, normal = IsotropicGaussian(EYE, 1e-3), TangentNormal(EYE, 1e-3 * EYE, SO3)
    values = normal.sample((5,))
    torch.testing.assert_close(
        isotropic.log_prob(values), normal.log_prob(values), atol=1e-5, rtol=0
    )

    modes = IsotropicGaussian(SO3.random(4), 0.5).expand((2, 4))
    mixture = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.ones(2, 4)), modes
    )
    assert mixture.sample((7,)).shape == (7, 2, 3, 3)
    mass = 8 * math.pi**2 * mixture.log_prob(SO3.random(50_000, 1)).exp().mean(0)
    assert mass.tolist() == pytest.approx([1, 1], abs=0.03)

    def loss(loc):
        each = (IsotropicGaussian(loc, 0.3), TangentNormal(loc, EYE, SO3))
        return sum(d.log_prob(values).sum() + d.score(d.rsample()).sum() * 0 for d in each)

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(EYE), loss(EYE))


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.__name__)
def test_the_support_is_the_group_and_the_mode_is_loc(group):
    loc = group.random(2)
    distribution = TangentNormal(loc, 0.3 * torch.eye(group.dof), group).expand((3, 2))
    assert torch.equal(distribution.mode, loc.expand(3, -1, -1, -1))
    support, samples = distribution.support, distribution.sample((4,))
    for dtype in (torch.float32, torch.bfloat16):
        assert torch.equal(support.check(samples.to(dtype)), torch.ones(4, 3, 2, dtype=torch.bool))
    others = loc[0].repeat(5, 1, 1)
    others[0], others[1, 0, -1], others[2, -1, 0] = 0, torch.nan, 5
    others[3, :, 0] *= -1
    others[4, :, 0] *= 1.1
    assert support.check(torch.cat([others, loc])).tolist() == [False] * 5 + [True] * 2
    assert not support.check(torch.eye(5))
    projected = torch.distributions.transform_to(support)(torch.randn_like(samples))
    assert support.check(projected).all()

    near = loc[0] + torch.logspace(-5, -1, 20)[:, None, None] * torch.randn_like(loc[0])
    is_element = support.check(near)
    group.validate(near[is_element], tolerance=0.03)
    assert support.check(samples.round(decimals=3)).all()
    with pytest.raises(ValueError, match="is not in"):
        group.validate(near[~is_element][0], tolerance=0.03)


def test_torchs_wrappers_see_the_support_and_the_mode():
    heat = IsotropicGaussian(SO3.random(4), 0.5)
    joint = torch.distributions.Independent(heat, 1)
    assert joint.support.check(joint.mode)
    assert not joint.support.check(torch.zeros(4, 3, 3))
    assert (heat.log_prob(heat.sample((100,))) < heat.log_prob(heat.mode)).all()
    mixture = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.ones(4)), heat, validate_args=True
    )
    with pytest.raises(ValueError, match=r"support.*SO3"):
        mixture.log_prob(torch.zeros(3, 3))


def test_the_transform_to_the_support_can_cache():
    transform = torch.distributions.transform_to(IsotropicGaussian.support).with_cache()
    free = torch.randn(3, 3)
    rotation = transform(free)
    SO3.validate(rotation)
    assert transform.inv(rotation) is free


def test_refusals():
    with pytest.raises(
        ValueError, match=r"IsotropicGaussian: loc must have shape \(\.\.\., 3, 3\)"
    ):
        IsotropicGaussian(torch.eye(4), 1.0)
    with pytest.raises(ValueError, match="parameter scale"):
        IsotropicGaussian(EYE, -1.0, validate_args=True)
    with pytest.raises(ValueError, match="scale_tril must have shape"):
        TangentNormal(torch.eye(4), EYE)
    with pytest.raises(ValueError, match="value must have shape"):
        IsotropicGaussian(EYE, 1.0).score(AXIS)
    with pytest.raises(ValueError, match="value is not in SO3"):
        IsotropicGaussian(EYE, 1.0, validate_args=True).log_prob(-EYE)


def test_parameters_are_broadcast_and_can_be_copied():
    distribution = IsotropicGaussian(torch.nn.Parameter(SO3.random(4)), 0.3)
    assert copy.deepcopy(distribution).expand((2, 4)).scale.shape == (2, 4)


@pytest.mark.parametrize("scale", [1e-3, 0.02])
@pytest.mark.parametrize("angle", [0.1, 2.0, math.pi - 1e-4])
def test_far_tails_are_poissons_sum(scale, angle):
    """There the series cancels to millions of digits."""

    def log_density(w):
        t, images = mpmath.mpf(scale) ** 2, {k: w + 2 * mpmath.pi * k for k in range(-5, 6)}
        total = sum((-1) ** k * x * mpmath.exp(-x * x / (2 * t)) for k, x in images.items())
        return t / 8 + mpmath.log(total / mpmath.sin(w / 2) / 2 / (2 * mpmath.pi * t) ** 1.5)

    with mpmath.workdps(50):
        value, slope = map(float, mpmath.diffs(log_density, mpmath.mpf(angle), 1))
    distribution, rotation = IsotropicGaussian(EYE, scale), oracles.exp(SO3, angle * AXIS)
    assert distribution.log_prob(rotation).item() == pytest.approx(value, rel=1e-12)
    torch.testing.assert_close(distribution.score(rotation), slope * AXIS, rtol=1e-10, atol=0)
