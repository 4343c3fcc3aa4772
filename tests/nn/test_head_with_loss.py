"""HeadWithLoss gives what its two layers give. test_layers.py also stores and compiles it."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchlie import SE2, SE3, SO3, Sim3, nn

from .. import oracles
from ..helpers import assert_all_close, value_and_gradients

F64 = torch.float64


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(
    "group, representation, kind, reduction",
    [
        (SE3, None, nn.GeodesicLoss, "mean"),
        (SE2, "twist", nn.ChordalLoss, "none"),
        exhaustive(SE3, "9d", nn.GeodesicLoss, "mean"),
        exhaustive(SO3, "quaternion", nn.ChordalLoss, "sum"),
        exhaustive(Sim3, "6d", nn.GeodesicLoss, "none"),
    ],
)
def test_it_is_the_loss_of_the_heads_poses(group, representation, kind, reduction, monkeypatch):
    settings = {"translation_scale": 3, "rotation_scale": 0.5, "group": group}
    head = nn.TwistToPose(**settings)
    if representation:
        head = nn.PoseHead(group.dof, representation, **settings).double()
        torch.nn.init.normal_(head.linear.weight, std=0.3)
    layer = nn.HeadWithLoss(head, loss := kind(2, 0.7, reduction, group=group))
    inputs = [torch.randn(2, 3, group.dof, dtype=F64), group.random(3, dtype=F64)]
    expected = value_and_gradients(lambda x, target: loss(head(x), target), inputs)
    monkeypatch.setattr(type(head), "forward", lambda *_: pytest.fail("The poses were stored."))
    assert_all_close(value_and_gradients(layer, inputs), expected, eps=1e3)
    assert gradcheck(layer, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_its_value_follows_changed_settings_and_a_part_with_no_weight_may_be_unknown():
    layer = nn.HeadWithLoss(nn.TwistToPose(), nn.GeodesicLoss(2, 3))
    twist, target = torch.tensor([0, 0, 4, 0, 0, 0.5], dtype=F64), SE3.identity(dtype=F64)
    assert layer(twist, target).item() == pytest.approx(2 * 0.5 + 3 * 4)
    assert layer(twist, oracles.exp(SE3, twist)) < 1e-14
    layer.head.rotation_scale, layer.loss.translation_weight, target[0, 3] = 2.0, 0.0, math.nan
    assert layer(twist, target).item() == pytest.approx(2 * 1)


@pytest.mark.exhaustive
def test_second_derivatives_and_learned_weights():
    layer = nn.HeadWithLoss(nn.TwistToPose(group=SE2), nn.GeodesicLoss(group=SE2))
    target = SE2.random(3, dtype=F64)

    def function(twist, weight):
        layer.loss.rotation_weight = weight
        return layer(twist, target)

    inputs = [torch.rand(shape, dtype=F64, requires_grad=True) for shape in ((3, 3), (3,))]
    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs)


def test_any_other_pair_is_called_in_turn():
    class Doubled(nn.TwistToPose):
        def forward(self, twist):
            return super().forward(2 * twist)

    twist, target, changed = torch.randn(4, 6), SE3.random(4), nn.PoseHead(6)
    changed.to_pose = Doubled()
    for head, loss in [
        (changed, nn.GeodesicLoss()),
        (Doubled(), nn.GeodesicLoss()),
        (nn.TwistToPose(), torch.nn.MSELoss()),
        (nn.TwistToPose(), nn.GeodesicLoss(group=Sim3)),
    ]:
        assert nn.HeadWithLoss(head, loss)(twist, target) == loss(head(twist), target)


@pytest.mark.parametrize("name", ["head", "head.to_pose", "loss"])
@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.register_forward_pre_hook(lambda _, x: (2 * x[0], *x[1:])),
        lambda m: m.register_forward_hook(lambda _, x, y: 2 * y),
        lambda m: m.register_full_backward_pre_hook(lambda _, grads: (2 * grads[0],)),
        lambda m: m.register_full_backward_hook(lambda _, grads, __: (2 * grads[0], *grads[1:])),
        lambda m: setattr(m, "forward", lambda *x: 2 * type(m).forward(m, *x)),
    ],
)
def test_hooks_and_a_replaced_forward_take_effect(name, change):
    layer, target = nn.HeadWithLoss(nn.PoseHead(4), nn.GeodesicLoss()), SE3.random(3)
    change(layer.get_submodule(name))
    inputs = [100 * torch.randn(3, 4)]
    expected = value_and_gradients(lambda x: layer.loss(layer.head(x), target), inputs)
    assert_all_close(value_and_gradients(lambda x: layer(x, target), inputs), expected)


def test_a_learned_scale_that_starts_at_one_has_a_gradient_in_both_forms():
    layer = nn.HeadWithLoss(head := nn.TwistToPose(), nn.GeodesicLoss())
    head.translation_scale = torch.nn.Parameter(torch.tensor(1.0))
    twist, target = torch.tensor([3.0, 4, 0, 0, 0, 0]), SE3.identity()
    for loss in (layer(twist, target), layer.loss(head(twist), target)):
        assert torch.autograd.grad(loss, head.translation_scale)[0].item() == pytest.approx(5)


def test_narrow_twists_give_the_dtypes_of_the_two_layers():
    layer = nn.HeadWithLoss(head := nn.TwistToPose(), loss := nn.GeodesicLoss())
    twist, target = torch.randn(4, 6).bfloat16(), SE3.random(4).bfloat16()
    for is_autocast in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=is_autocast):
            torch.testing.assert_close(layer(twist, target), loss(head(twist), target))


def test_stored_settings_are_checked():
    state = nn.HeadWithLoss(nn.TwistToPose(2), nn.GeodesicLoss(3)).state_dict()
    with pytest.raises(RuntimeError, match="saved with translation_scale=2"):
        nn.HeadWithLoss(nn.TwistToPose(), nn.GeodesicLoss(3)).load_state_dict(state)
    with pytest.warns(UserWarning, match="saved with rotation_weight=3"):
        nn.HeadWithLoss(nn.TwistToPose(2), nn.GeodesicLoss()).load_state_dict(state)


def test_mistakes_are_reported():
    layer = nn.HeadWithLoss(nn.TwistToPose(), nn.GeodesicLoss())
    with pytest.warns(UserWarning, match="stray axis"):
        layer(torch.randn(4, 1, 6), SE3.random(4))
    with pytest.raises(ValueError, match=r"\(\.\.\., 6\), got \(7,\)"):
        layer(torch.zeros(7), SE3.identity())
    with pytest.raises(TypeError, match="loss must be a module"):
        nn.HeadWithLoss(nn.TwistToPose(), nn.GeodesicLoss)
