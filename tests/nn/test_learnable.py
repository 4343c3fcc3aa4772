"""LearnablePoses with sparse gradients, as a growing set, and sharded."""

import copy
import sys

import pytest
import torch

from torchlie import SE3, nn

from ..helpers import assert_all_close, run_python
from ..table import every_group


def step(poses, optimiser, indices=None):
    optimiser.zero_grad()
    chosen = poses(indices)
    loss = nn.ChordalLoss(group=poses.group)(chosen, poses.group.identity(dtype=chosen.dtype))
    loss.backward()
    optimiser.step()
    return loss


@every_group
def test_a_camera_outside_the_batch_stays(group):
    poses = nn.LearnablePoses(group.random(4), frozen=[3], group=group, sparse=True)
    optimiser, initial = torch.optim.SparseAdam(poses.parameters(), 0.01), poses().detach()
    step(poses, optimiser)
    after_one = poses().detach()
    for _ in range(50):
        step(poses, optimiser, [1, 2, 3])
    assert not torch.equal(after_one[0], initial[0])
    assert (poses() == after_one).all(-1).all(-1).tolist() == [True, False, False, True]
    assert torch.equal(poses(3), initial[3])


@pytest.mark.parametrize("batch", [(4,), (4, 2)], ids=str)
@pytest.mark.parametrize(
    "indices",
    [None, -1, slice(1, None, 2), [0, 0, -2], [], torch.tensor([[1], [3]]), torch.arange(4) > 1],
    ids=str,
)
def test_the_sparse_gradient_is_the_dense_one(indices, batch):
    initial = SE3.random(batch)
    dense, sparse = (nn.LearnablePoses(initial, [1], sparse=flag) for flag in (False, True))
    for poses in (dense, sparse):
        poses(indices).sin().sum().backward()
    assert torch.equal(sparse(indices), dense(indices))
    assert sparse.twist.grad.is_sparse
    assert_all_close([sparse.twist.grad.to_dense()], [dense.twist.grad])


def test_sparse_poses_inside_a_compiled_function():
    poses = nn.LearnablePoses(SE3.random(4), sparse=True)
    torch.compile(lambda i: poses(i).sum(), backend="aot_eager")(torch.tensor([2])).backward()
    assert poses.twist.grad.coalesce().indices().tolist() == [[2]]


@pytest.mark.parametrize(
    "optimiser, options",
    [("Adam", {}), ("Adam", {"fused": True}), ("SGD", {"momentum": 0.5}), ("SparseAdam", {})],
    ids=str,
)
def test_a_growing_set_keeps_its_poses_and_its_optimiser(optimiser, options):
    initial, sparse = SE3.random(5), optimiser == "SparseAdam"
    poses, twin = (nn.LearnablePoses(initial[:2], [0], sparse=sparse) for _ in range(2))
    optimisers = [
        getattr(torch.optim, optimiser)(p.parameters(), 0.05, **options) for p in (poses, twin)
    ]
    losses = list(map(step, (poses, twin), optimisers))  # their graphs stay alive
    poses.extend(initial[2:4, :3])
    poses.extend(initial[4])
    assert (len(poses), poses.frozen.tolist()) == (5, [True] + 4 * [False])
    assert torch.equal(poses(), torch.cat([twin(), initial[2:]]))
    poses([0, 1]).sum().backward()  # adds to the gradient from before
    for each, its_optimiser in zip((poses, twin), optimisers, strict=True):
        step(each, its_optimiser, [0, 1])
    assert_all_close([poses([0, 1])], [twin()], eps=4)
    for _ in range(100):
        loss = step(poses, optimisers[0], [2, 3, 4])
    assert loss < losses[0] / 4


@pytest.mark.parametrize("name", ["Adam", "Rprop", "LBFGS", "Adafactor"])
def test_a_grown_optimiser_can_be_saved_at_once_and_trains_the_new_poses(name):
    poses, resumed = nn.LearnablePoses(SE3.random(1)), nn.LearnablePoses(SE3.identity(4))
    optimisers = [getattr(torch.optim, name)(p.parameters(), lr=0.1) for p in (poses, resumed)]

    def train(poses, optimiser):
        def closure():
            optimiser.zero_grad()
            (loss := SE3.translation(poses()).square().sum()).backward()
            return loss

        optimiser.step(closure)
        return poses()

    train(poses, optimisers[0])
    with torch.inference_mode():
        poses.extend(SE3.random(3))
    resumed.load_state_dict(poses.state_dict())
    optimisers[1].load_state_dict(copy.deepcopy(optimisers[0].state_dict()))
    assert_all_close(*[[train(*pair)] for pair in zip((poses, resumed), optimisers, strict=True)])
    assert poses.twist[1:].abs().amax(1).min() > 1e-5  # Adafactor steps by 1e-4 at first


def test_a_set_may_start_empty_and_refuses_what_does_not_fit():
    poses = nn.LearnablePoses(SE3.identity(0))
    assert poses
    assert nn.LearnablePoses(SE3.identity())
    poses.extend(SE3.identity(2, dtype=torch.float64))
    with pytest.raises(ValueError, match=r"more\[0\] is not in SE3"):
        poses.extend(2 * SE3.identity(1))
    with pytest.raises(ValueError, match="cannot be added along the first batch axis"):
        poses.extend(SE3.identity(2, 2))
    assert torch.equal(poses(), SE3.identity(2))
    assert poses().dtype == torch.float32


def test_a_twist_that_is_computed_is_not_folded():
    poses = nn.LearnablePoses(SE3.random(3))
    torch.nn.utils.parametrize.register_parametrization(poses, "twist", torch.nn.Tanh())
    with pytest.raises(RuntimeError, match="computed from other parameters"):
        poses.rebase()


SHARDED = """
import sys, pytest, torch, torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torchlie import SE3, nn

def main(rank):
    dist.init_process_group("gloo", f"file://{sys.argv[1]}", rank=rank, world_size=2)
    torch.manual_seed(0)
    model = torch.nn.Sequential(poses := nn.LearnablePoses(SE3.random(5)))
    fully_shard(model, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
    optimiser = torch.optim.SGD(model.parameters(), 0.3)
    for action in (poses.rebase, lambda: poses.freeze([4]), lambda: poses.unfreeze([4])):
        model(None).sin().sum().backward()
        optimiser.step()
        before = model(None).detach()
        with pytest.raises(RuntimeError, match="First call reshard"):
            action()
        model.reshard()
        action()
        assert not poses.twist.full_tensor()[4].any()
        torch.testing.assert_close(model(None), before)
        model.reshard()
    with pytest.raises(RuntimeError, match="before fully_shard"):
        poses.extend(SE3.random(1))
    wrapper = torch.nn.parallel.DistributedDataParallel(poses := nn.LearnablePoses(SE3.random(2)))
    with pytest.raises(RuntimeError, match="Delete the wrapper"):
        poses.extend(SE3.identity())
    del wrapper
    poses.extend(SE3.identity())
    (wrapper := torch.nn.parallel.DistributedDataParallel(poses))(None)[2, rank, 3].backward()
    assert poses.twist.grad[2, :2].tolist() == [0.5, 0.5]
    dist.destroy_process_group()
    print("done", flush=True)

if __name__ == "__main__":
    torch.multiprocessing.start_processes(main, nprocs=2, start_method="fork")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses fork and the interface lo")
@pytest.mark.exhaustive
def test_no_pose_moves_under_fsdp_or_ddp(tmp_path):
    process = run_python("-c", SHARDED, tmp_path / "store", GLOO_SOCKET_IFNAME="lo")
    assert process.stdout.count("done") == 2
