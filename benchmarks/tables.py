"""The text of a benchmark's report."""

import platform
from collections.abc import Sequence
from importlib.metadata import version

import torch
from llvmlite.binding import get_host_cpu_name

from .libraries import DEVICE
from .worker import THREADS


def markdown(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [heading, ["---"] + ["--:"] * (len(heading) - 1), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def describe_machine() -> str:
    processor = f"{get_host_cpu_name()} ({platform.machine()}), {THREADS} threads"
    packages = ("torch", "llvmlite", "pypose", "kornia", "roma", "jax", "jaxlie")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"{torch.cuda.get_device_name() if DEVICE == 'cuda' else processor}; {versions}."
