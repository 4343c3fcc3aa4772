"""The layers and losses."""

import copy
import io
import math
import pickle
import platform
import warnings

import pytest
import torch
from scipy.spatial import KDTree
from torch.autograd import gradcheck

from torchlie import SE2, SE3, SO3, Sim3, nn

from .. import oracles
from ..helpers import assert_all_close, run_python, value_and_gradients
from ..table import every_group, rotation_slice, tangents

F64 = torch.float64
REPRESENTATIONS = ["twist", "quaternion", "6d", "9d"]


class Everything(torch.nn.Module):
    """Each layer once, ending in each loss."""

    def __init__(self, group):
        super().__init__()
        kinds = REPRESENTATIONS if group.dim == 3 else ["twist"]
        self.body = torch.nn.Linear(5, 8)
        self.heads = torch.nn.ModuleList(nn.PoseHead(8, kind, group=group) for kind in kinds)
        self.gaussian = nn.GaussianPoseHead(8, group=group)
        self.to_pose = nn.TwistToPose(0.5, 2.0, group=group)
        self.update = nn.PoseUpdate("left", group=group)
        self.poses = nn.LearnablePoses(group.random(3), frozen=[0], group=group)
        self.nll = nn.GaussianPoseNLLLoss(group=group)
        self.with_loss = nn.HeadWithLoss(nn.PoseHead(8, group=group), nn.ChordalLoss(group=group))
        self.losses = torch.nn.ModuleList(
            [
                nn.GeodesicLoss(group=group),
                nn.ChordalLoss(group=group),
                nn.PointMatchingLoss(torch.randn(4, group.dim), group.random(2), group=group),
                nn.PointMatchingLoss(torch.randn(4, group.dim), "nearest", group=group),
            ]
        )

    def forward(self, x):
        features = self.body(x)
        twist = features[..., : self.update.group.dof]
        poses = [head(features) for head in self.heads]
        poses = torch.stack([*poses, self.to_pose(twist), self.update(self.poses(1), twist)])
        target = self.poses(2)
        losses = [loss(poses, target) for loss in self.losses]
        losses.append(self.with_loss(features, target))
        return poses, torch.stack([*losses, self.nll(self.gaussian(features), target)])


@every_group
def test_layers_train_store_and_convert(group):
    model, x = Everything(group), torch.randn(2, 3, 5)
    optimiser, before = torch.optim.SGD(model.parameters(), lr=1e-3), model(x)[1].sum()
    before.backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())
    optimiser.step()
    expected = model(x)
    assert expected[1].sum() < before

    stored, fresh = io.BytesIO(), Everything(group)
    torch.save(model.state_dict(), stored)
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for twin in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(twin(x), expected, rtol=0, atol=0)
    assert_all_close(expected, fresh.double()(x.double()))
    assert model(x[0, 0])[0].shape[1:] == (group.matrix_size,) * 2
    assert model(x[:0])[0].shape[1:3] == (0, 3)
    assert fresh.to("meta")(x.double().to("meta"))[1].is_meta
    assert f"group={group.__name__}" in repr(model)


@every_group
def test_poses_stay_exact_under_autocast(group):
    with torch.autocast("cpu", torch.bfloat16):
        poses, losses = Everything(group)(torch.randn(7, 5))
    assert poses.dtype == losses.dtype == torch.float32
    group.validate(poses, tolerance=2e-6)


@pytest.mark.parametrize("group", [SE2, Sim3], ids=["SE2", "Sim3"])
@pytest.mark.exhaustive
def test_layers_compile(group):
    torch.compiler.reset()
    model, x = Everything(group), torch.randn(7, 5)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    results = [value_and_gradients(lambda x, f=f: f(x)[1], [x]) for f in (compiled, model)]
    assert_all_close(*results)


def test_layers_made_inside_a_compiled_function():
    def step(twist, target):
        pose = nn.PoseUpdate("left", rotation_scale=0.5)(nn.TwistToPose(2)(twist), twist)
        gaussian = nn.PoseGaussian(pose, torch.eye(6))
        losses = nn.GeodesicLoss()(pose, target) + nn.ChordalLoss(1, 2.0, "sum")(pose, target)
        losses = losses + nn.PointMatchingLoss(twist.detach()[:, :3], "nearest")(pose, target)
        return losses + nn.GaussianPoseNLLLoss()(gaussian, target)

    inputs = [torch.randn(5, 6), SE3.random(5)]
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    assert_all_close(value_and_gradients(compiled, inputs), value_and_gradients(step, inputs))


@pytest.mark.exhaustive
def test_layers_export_trace_and_take_their_own_state_dict():
    model, (x, other) = Everything(SE2), torch.randn(2, 7, 5)
    batch = [{0: torch.export.Dim("batch")}]
    for twin in (
        torch.export.export(model, (x,), dynamic_shapes=batch).module(),
        *([torch.jit.trace(model, x, check_trace=False)] if hasattr(torch.jit, "trace") else []),
        lambda x: torch.func.functional_call(model, model.state_dict(), x),
    ):
        results = [value_and_gradients(lambda x, f=f: f(x)[1], [other[:4]]) for f in (twin, model)]
        assert_all_close(*results)


@every_group
def test_twist_layers_scale_and_choose_a_side(group):
    xi, pose, part = tangents(group, [0.3, 1]), group.random(2, dtype=F64), rotation_slice(group)
    scaled = xi.clone()
    scaled[:, : part.start] *= 0.1
    scaled[:, part] *= 3
    step, scales = oracles.exp(group, scaled), {"translation_scale": 0.1, "rotation_scale": 3}
    results = [nn.TwistToPose(group=group, **scales)(xi)]
    results += [nn.PoseUpdate(side, group=group, **scales)(pose, xi) for side in ("right", "left")]
    assert_all_close(results, [step, pose @ step, step @ pose])


@pytest.mark.parametrize("group", [SO3, SE3, Sim3], ids=["SO3", "SE3", "Sim3"])
@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_a_head_starts_near_the_identity_and_learns(group, representation):
    head = nn.PoseHead(512, representation, group=group)
    assert group.log(head(torch.randn(100, 512))).abs().max() < 0.05
    head, target = (
        nn.PoseHead(4, representation, group=group),
        group.exp(tangents(group, [1.5] * 4).float()),
    )
    optimiser, loss = torch.optim.Adam(head.parameters(), 0.05), nn.ChordalLoss(group=group)
    for _ in range(200):
        optimiser.zero_grad()
        loss(head(torch.eye(4)), target).backward()
        optimiser.step()
    assert loss(head(torch.eye(4)), target) < 1e-3


def test_loss_values_and_reductions():
    target = SE3.random(2, dtype=F64)
    offset = oracles.join(SO3.exp(torch.tensor([0, 0, 0.5], dtype=F64)), torch.tensor([3.0, 4, 0]))
    prediction = torch.stack([target[0] @ offset, target[1]])
    points = torch.tensor([[0.0, 0, 1], [0, 0, -2]], dtype=F64)
    for make, expected in [
        (lambda r: nn.GeodesicLoss(2, 3, r), 2 * 0.5 + 3 * 5),
        (lambda r: nn.ChordalLoss(2, 3, r), 2 * 8 * math.sin(0.25) ** 2 + 3 * 25),
        (lambda r: nn.PointMatchingLoss(points, reduction=r), 5),
    ]:
        assert make("none")(prediction, target[..., :3, :]).tolist() == pytest.approx([expected, 0])
        assert make("sum")(prediction, target).item() == pytest.approx(expected)
        assert make("mean")(prediction, target).item() == pytest.approx(expected / 2)


@every_group
def test_losses_at_zero_error_and_at_a_half_turn(group, dtype, backend):
    target = group.random(5, dtype=dtype)
    turned = group.plus(target, tangents(group, [math.pi] * 5).to(dtype))
    for loss in Everything(group).to(dtype).losses:
        value, *gradients = value_and_gradients(loss, [target, target])
        assert value <= (torch.finfo(dtype).eps * 2 if group is Sim3 else 0)
        gradients += value_and_gradients(loss, [turned, target])
        assert all(gradient.isfinite().all() for gradient in gradients)
        if dtype == F64:
            leaves = [group.random(2, dtype=F64).requires_grad_() for _ in range(2)]
            assert gradcheck(loss, leaves, fast_mode=True)


def test_symmetries_forgive_a_symmetric_pose():
    points, flip = torch.randn(10, 3), SO3.exp(torch.tensor([[0, 0, math.pi]]))
    motion = SE3.from_rotation_translation(flip, torch.zeros(3))
    target = SE3.random(3)
    assert nn.PointMatchingLoss(points)(target @ motion, target) > 0.5
    for symmetries in (flip, motion):
        loss = nn.PointMatchingLoss(points, symmetries)
        assert loss(target @ motion, target) < 1e-6
        assert loss(target, target) == 0


@every_group
def test_add_s_is_a_kd_trees(group, dtype):
    points = 1000 + torch.randn(70, group.dim, dtype=dtype)
    target = group.random(3, dtype=dtype)
    prediction = group.plus(target, 0.001 * torch.randn(2, 3, group.dof, dtype=dtype))
    loss = nn.PointMatchingLoss(points, "nearest", "none", group=group)
    moved = [
        oracles.act(group, a.double()[..., None, :, :], points.double())
        for a in (prediction, target)
    ]
    expected = [
        KDTree(p).query(t)[0].mean() for row in moved[0] for p, t in zip(row, moved[1], strict=True)
    ]
    with torch.autocast("cpu", torch.bfloat16):
        found = loss(prediction, target).flatten().tolist()
    assert found == pytest.approx(expected, abs=4096 * torch.finfo(dtype).eps)
    assert torch.func.vmap(loss, (0, None))(prediction, target).shape == (2, 3)


@pytest.mark.skipif(platform.system() != "Linux", reason="reads the peak memory in kB")
def test_add_s_needs_no_table_of_all_distances():
    code = """if True:
        import resource, torch
        from torchlie import SE3, nn
        def peak(count):
            loss = nn.PointMatchingLoss(torch.randn(count, 3), "nearest")
            loss(SE3.random(16).requires_grad_(), SE3.random(16)).backward()
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(-peak(10) + peak(5000))
    """
    assert int(run_python("-c", code).stdout) * 1024 < 16 * 5000**2 * 4 / 10


@every_group
def test_a_stray_axis_gets_a_warning(group):
    a, model = group.random(4), Everything(group)

    def nll(pose, target):
        return model.nll(nn.PoseGaussian(pose, torch.eye(group.dof)), target)

    for loss in (*model.losses, nll):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            expected = loss(a[:, None].expand(4, 4, -1, -1), a)
            loss(a, a[0]), loss(a[None], a), loss(a[:1, None], a[:1])
        for pair in ((a[:, None], a), (a[None], a[:, None])):
            with pytest.warns(UserWarning, match="stray axis"):
                assert_all_close([loss(*pair)], [expected])
    with pytest.warns(UserWarning, match="stray axis"):
        model.nll(nn.PoseGaussian(a, torch.eye(group.dof).expand(4, 1, -1, -1)), a)


def test_a_stray_axis_in_a_compiled_loss_and_a_table_of_losses():
    a = SE3.random(4)
    compiled = torch.compile(nn.GeodesicLoss(), fullgraph=True, backend="eager")
    with pytest.warns(UserWarning, match="stray axis"):
        mean = compiled(a[:, None], a)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_all_close([nn.GeodesicLoss(reduction="none")(a[:, None], a[None]).mean()], [mean])


@pytest.mark.parametrize("loss", [nn.GeodesicLoss, nn.ChordalLoss])
@pytest.mark.parametrize("group", [SE2, SE3, Sim3], ids=["SE2", "SE3", "Sim3"])
def test_a_part_of_a_loss_with_no_weight_may_be_unknown(group, loss):
    prediction, target = group.random(2, 3, dtype=F64)
    total = 0
    for weights, columns in [((2, 0), slice(group.dim, None)), ((0, 3), slice(group.dim))]:
        unknown, part = target.clone(), loss(*weights, group=group)
        unknown[:, : group.dim, columns] = math.nan
        results = value_and_gradients(part, [prediction, unknown])
        assert_all_close(results, value_and_gradients(part, [prediction, target]))
        total += results[0]
    assert_all_close([total], [loss(2, 3, group=group)(prediction, target)])


@every_group
def test_negative_log_likelihood_is_torchs(group):
    head = nn.GaussianPoseHead(4, group=group, rotation_scale=0.1).double()
    torch.nn.init.normal_(head.spread.weight, std=0.3)
    prediction = head(torch.randn(6, 4, dtype=F64))
    residual = tangents(group, torch.rand(6))
    normal = torch.distributions.MultivariateNormal(0 * residual, prediction.covariance)
    loss = nn.GaussianPoseNLLLoss("none", group=group)
    result = loss(prediction, prediction.pose @ oracles.exp(group, residual))
    assert_all_close([result], [-normal.log_prob(residual)], eps=1e5)
    assert head(1e9 * torch.randn(6, 4, dtype=F64)).covariance.isfinite().all()


@every_group
def test_learnable_poses_under_fused_adam(group):
    initial, target = group.random(2, 5)
    poses, loss = nn.LearnablePoses(initial, frozen=[0], group=group), nn.ChordalLoss(group=group)
    assert torch.equal(poses(), initial)
    optimiser = torch.optim.Adam(poses.parameters(), lr=0.05, weight_decay=0.01, fused=True)
    for step in range(60):
        optimiser.zero_grad()
        loss(poses(), target).backward()
        optimiser.step()
        if step == 10:
            held = poses(1).detach()
            poses.freeze(1)
        if step % 7 == 0:
            before = poses().detach()
            poses.rebase()
            assert not poses.twist.any()
            assert_all_close([poses()], [before], eps=16)
    group.validate(poses(), tolerance=3e-6)
    assert torch.equal(poses(0), initial[0])
    assert loss(poses()[2:], target[2:]) < loss(initial[2:], target[2:]) / 4
    poses.unfreeze([1])
    assert_all_close([poses(1)], [held], eps=16)
    assert poses.frozen.tolist() == [True, False, False, False, False]
    assert torch.equal(poses(torch.tensor([[3, 3]])), poses()[3].expand(1, 2, -1, -1))


def test_learnable_poses_copy_and_project_what_they_are_given():
    initial = SE3.random(3)[:, :3].round(decimals=4)
    poses = nn.LearnablePoses(initial)
    initial.zero_()
    assert poses().shape == (3, 4, 4)
    SE3.validate(poses(), tolerance=1e-6)


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: nn.PoseHead(8, "euler"), ValueError, "twist, quaternion, 6d, 9d, got 'euler'"),
        (lambda: nn.PoseHead(8, "6d", group=SE2), ValueError, "for SE2 must be one of twist,"),
        (lambda: nn.PoseHead(0), ValueError, "in_features must be a positive integer"),
        (lambda: nn.PoseHead(8, group="SE3"), TypeError, "group must be a class"),
        (lambda: nn.PoseHead(8)(torch.zeros(7)), ValueError, r"\(\.\.\., 8\), got \(7,\)"),
        (lambda: nn.TwistToPose(math.nan), ValueError, "translation_scale must be finite"),
        (lambda: nn.TwistToPose(2)(torch.zeros(7)), ValueError, r"\(\.\.\., 6\), got \(7,\)"),
        (lambda: nn.PoseUpdate("up"), ValueError, "'right' or 'left'"),
        (lambda: nn.GeodesicLoss(reduction="max"), ValueError, "reduction must be"),
        (lambda: nn.ChordalLoss()(torch.eye(3), torch.eye(4)), ValueError, "prediction must have"),
        (lambda: nn.LearnablePoses(2 * SE3.identity(2)), ValueError, r"initial\[0\] is not in SE3"),
        (lambda: nn.PointMatchingLoss(torch.ones(3)), ValueError, r"\(N, 3\)"),
        (lambda: nn.PointMatchingLoss(torch.ones(1, 3), -torch.eye(3)), ValueError, "reflection"),
        (lambda: nn.PointMatchingLoss(torch.ones(1, 3), "all"), ValueError, "or 'nearest'"),
        (lambda: nn.GaussianPoseNLLLoss()(torch.eye(4), torch.eye(4)), TypeError, "PoseGaussian"),
    ],
)
def test_bad_settings_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
