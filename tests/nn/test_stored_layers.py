"""State dicts, pickles and casts: a layer gives the same poses afterwards, or says why not."""

import copy
import inspect
import warnings

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from torchlie import SE2, SE3, SO3, filters, nn

from ..helpers import ROOT, assert_all_close
from ..table import every_group

F64 = torch.float64
MAP = torch.tensor([448_251.37, 5_411_932.83, 35.1], dtype=F64)
# HeadWithLoss is newer than version 1, and its only settings are those of the layers that it holds.
LAYERS = [name for name in nn.__all__ if name not in ("HeadWithLoss", "PoseGaussian")]


@pytest.fixture(scope="module")
def version_1():
    """Written by the first release, with what each layer gave. Never remake the file."""
    return torch.load(ROOT / "tests/stored/version1_layers.pt", weights_only=False)


@pytest.mark.parametrize("name", [*LAYERS, "ExtendedKalmanFilter", "InvariantKalmanFilter"])
def test_version_1_pickles_and_state_dicts_open(name, version_1):
    stored = version_1[name]
    blank = copy.deepcopy(stored["layer"]).to_empty(device="cpu")
    blank.load_state_dict(stored["state_dict"])
    again = copy.deepcopy(blank).to_empty(device="cpu")
    again.load_state_dict(stored["layer"].state_dict())
    for layer in (stored["layer"], blank, again):
        assert_all_close(tree_leaves(layer(*stored["inputs"])), tree_leaves(stored["output"]), 16)
        assert name in repr(layer)


def test_version_1_pickles_of_functions_and_trajectories(version_1):
    exp, log, align = version_1["others"]["functions"]
    poses = version_1["others"]["trajectory"].poses
    assert_all_close(
        [exp(log(poses)).float(), align(poses[0, :, :3], poses[0, :, :3])], [poses, torch.eye(4)]
    )


def test_a_version_1_pickle_can_do_what_is_new(version_1):
    poses = copy.deepcopy(version_1["LearnablePoses"]["layer"])
    poses.extend(SE3.random(2))
    poses.rebase()
    assert_all_close([poses.double()()[:2].float()], [version_1["LearnablePoses"]["output"]], 16)


_REQUIRED = {"in_features": 4, "initial": SO3.identity(2), "points": torch.eye(3)}
_CHANGED = {
    "translation_scale": 50,
    "rotation_scale": 0.1,
    "rotation_weight": 2,
    "translation_weight": 2,
    "reduction": "sum",
    "side": "left",
    "representation": "6d",
    "symmetries": "nearest",
    "group": SE2,
}
_NO_SETTING = {*_REQUIRED, "frozen", "sparse"}  # these are tensors, or change no output


def make(name, **settings):
    layer = getattr(nn, name)
    required = {k: v for k, v in _REQUIRED.items() if k in inspect.signature(layer).parameters}
    if settings.get("group") is SE2 and "points" in required:
        settings["group"] = SE3
    return layer(**{"group": SO3} | required | settings)


@pytest.mark.parametrize(
    "name, setting",
    [
        (name, setting)
        for name in LAYERS
        for setting in inspect.signature(getattr(nn, name)).parameters
        if setting not in _NO_SETTING
    ],
)
def test_every_setting_is_checked_on_loading(name, setting):
    changed, default = make(name, **{setting: _CHANGED[setting]}), make(name)
    for saved, other in ((changed, default), (default, changed)):
        state = dict(torch.nn.Sequential(saved).state_dict())
        torch.nn.Sequential(saved).load_state_dict(state)
        word = "nearest" if setting == "symmetries" else setting
        is_loss = name.endswith("Loss")
        expectation, kind = (
            (pytest.warns, UserWarning) if is_loss else (pytest.raises, RuntimeError)
        )
        with expectation(kind, match=f"saved with {word}=.* into one with {word}="):
            torch.nn.Sequential(other).load_state_dict(state, strict=False)


def test_settings_survive_what_is_done_to_state_dicts_and_the_way_out_works():
    head = nn.PoseHead(4, translation_scale=50.1)
    state = head.state_dict()
    for change in (lambda x: x.bfloat16(), lambda x: (x + x + x) / 3, lambda x: 0.9 * x + 0.1 * x):
        changed = {key: change(value) for key, value in state.items()}
        head.load_state_dict(changed)
        with pytest.raises(RuntimeError, match=r"scale=50\.1.*delete 'to_pose\._extra_state'"):
            nn.PoseHead(4).load_state_dict(changed)
    with pytest.raises(RuntimeError, match="settings are damaged"):
        head.load_state_dict(state | {"_extra_state": torch.zeros(3)})
    del state["to_pose._extra_state"]
    nn.PoseHead(4).load_state_dict(state)


def test_a_weight_may_be_changed_to_any_kind_of_number():
    loss, (a, b) = nn.GeodesicLoss(reduction="none"), SE3.random(2, 3)
    expected = nn.GeodesicLoss(0.5, 2, "none")(a, b)
    loss.rotation_weight = np.float32(0.5)
    loss.translation_weight = torch.nn.Parameter(torch.full((3,), 2.0))
    loss.load_state_dict(loss.state_dict())
    assert_all_close([loss(a, b)], [expected])


def test_a_subclass_keeps_extra_state_of_its_own():
    class Counting(nn.TwistToPose):
        count = 0

        def get_extra_state(self):
            return self.count + 1

        def set_extra_state(self, state):
            self.count = state

    layer = Counting()
    layer.load_state_dict(layer.state_dict())
    assert layer.count == 1


@every_group
@pytest.mark.parametrize("narrow", [torch.bfloat16, torch.float16], ids=str)
def test_a_cast_does_not_round_the_base(group, narrow):
    initial = group.random(50)
    initial[:, : group.dim, group.dim :] += 100.3
    poses = nn.LearnablePoses(initial, group=group)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        rounded = poses.to(narrow)()
    assert rounded.dtype == poses.twist.dtype == narrow
    assert len(seen) == ((rounded.float() - initial).abs().max() > 1e-3)
    poses.rebase()
    assert_all_close([poses.float()()], [initial], eps=4)


def test_map_coordinates_survive_casts_loads_and_growth():
    initial = SE3.from_rotation_translation(SO3.random(2, dtype=F64), MAP)
    state = nn.LearnablePoses(initial).state_dict()
    for lose in (
        lambda _: nn.LearnablePoses(initial).half(),
        lambda _: torch.nn.Sequential(nn.LearnablePoses(initial)).float()[0],
        lambda poses: poses.load_state_dict(state) and poses,
        lambda poses: poses.extend(initial) or poses,
    ):
        with pytest.warns(
            UserWarning, match=r"rounds the poses.*Keep this layer in torch\.float64"
        ):
            poses = lose(nn.LearnablePoses(SE3.identity(2)))
        assert poses().dtype == poses.twist.dtype != F64
        assert torch.equal(poses.double()()[-2:], initial)


@pytest.mark.filterwarnings("error")
def test_an_ordinary_cast_is_whole_and_silent():
    poses = nn.LearnablePoses(SE3.random(3, dtype=F64)).float()
    assert {poses.base.dtype, poses().dtype} == {torch.float32}


def test_landmarks_noise_and_object_points_survive_too():
    def layers(offset, dtype):
        return torch.nn.ModuleList(
            [
                filters.RangeBearing(offset[None, :2].to(dtype), (1e-9, 0.1)),
                nn.PointMatchingLoss(offset[None].to(dtype)),
            ]
        )

    cast, loaded = layers(MAP, F64).half(), layers(0 * MAP, torch.float32)
    loaded.load_state_dict(layers(MAP, F64).state_dict())
    for sensor, loss in (cast, loaded):
        assert sensor(torch.cat([MAP[:2] - MAP.new_tensor([3, 4]), MAP[2:]]))[0, 0].item() == 5
        assert sensor.std[0].item() == pytest.approx(1e-9, rel=1e-6, abs=0)
        assert torch.equal(loss.variants[0, 0], MAP)
    with pytest.warns(UserWarning, match=r"rounds RangeBearing\.landmarks by up to 0\.17"):
        filters.RangeBearing(torch.nn.Parameter(MAP[None, :2].clone()), (1, 1)).float()
