import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent


def eps_error(result, truth, dtype=None):
    """The worst row's error, in epsilons of max(1, the row's largest true entry)."""
    assert result.shape == truth.shape
    eps = torch.finfo(dtype or result.dtype).eps
    difference = (result.cpu().double() - truth.cpu()).reshape(len(truth), -1).abs().amax(1)
    size = truth.cpu().reshape(len(truth), -1).abs().amax(1).clamp(min=1)
    return (difference / size).max().item() / eps


def value_and_gradients(function, inputs, cotangent=None):
    """The result, then each input's gradient. The default cotangent depends only on the shape."""
    inputs = [x.detach().requires_grad_() for x in inputs]
    result = function(*inputs)
    if cotangent is None:
        generator = torch.Generator().manual_seed(1)
        cotangent = torch.randn(result.shape, generator=generator, device="cpu")
    grads = torch.autograd.grad(result, inputs, cotangent.to(result), materialize_grads=True)
    return [result.detach(), *grads]


def plus_a_sum(function):
    """So that the result has a gradient even if the function's part of it is lost or constant."""
    return lambda *inputs: function(*inputs) + inputs[0].sum()


def assert_all_close(results, expected, eps=None):
    """To within ``eps`` epsilons of the results' dtype: by default, a long calculation's worth."""
    for result, truth in zip(results, expected, strict=True):
        size = max([1, *truth.abs().flatten().topk(min(1, truth.numel())).values.tolist()])
        tolerance = (eps or 256) * torch.finfo(result.dtype).eps * size
        torch.testing.assert_close(
            result.cpu().double(), truth.cpu().double(), rtol=0, atol=tolerance
        )


def run_python(*arguments, cwd=ROOT, check=True, **environment):
    """Run a fresh interpreter. An environment value of None unsets the variable."""
    merged = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    process = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={name: value for name, value in merged.items() if value is not None},
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert not check or process.returncode == 0, process.stdout + process.stderr
    return process


def real_file(name):
    """One of the public data sets' files, which are not part of this project."""
    path = Path(os.environ.get("TORCHLIE_DATA", ROOT.parent / "shared")) / name
    if not path.exists():
        pytest.skip(f"{name} is absent: set TORCHLIE_DATA to the folder that holds it")
    return path


def tum_file(name):
    """A file of the TUM RGB-D sequence freiburg1_xyz, which is not part of this project."""
    name = f"freiburg1_xyz-{name}.txt"
    folder = os.environ.get("TORCHLIE_TUM_DATA")
    return real_file(Path(folder, name).absolute() if folder else f"data/{name}")
