"""Compiled kernels on disk."""

import os
import shutil
import subprocess
import sys
import time

import pytest
import torch

from torchlie import fuse
from torchlie.backends.llvm import cache, jit

from ..helpers import ROOT, run_python

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and signals")

# It prints how many kernels it compiled and an exponential, with enough rows to use threads.
SCRIPT = """
import torch, torchlie
from torchlie.backends.llvm import jit
built, parse = [], jit.parse
jit.parse = lambda *arguments: built.append(0) or parse(*arguments)
rotations = torchlie.SO2.exp(torch.full((9000, 1), 0.5))
print(len(built), f"{rotations[-1, 1, 0]:.4f}")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHLIE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(folder, monkeypatch):
    """Fuses a new function and checks its result. Tells whether it had to be compiled."""
    built, parse = [], jit.parse
    monkeypatch.setattr(jit, "parse", lambda *arguments: built.append(0) or parse(*arguments))

    def run(factor=3.0):
        built.clear()
        x = torch.arange(5.0)
        assert torch.equal(fuse(())(lambda x: factor * x)(x), factor * x)
        return bool(built)

    return run


def test_a_kernel_is_compiled_once_and_another_formula_anew(compiles, folder):
    assert [compiles(), compiles(), compiles(4.0), compiles(4.0)] == [True, False, True, False]
    assert len([*folder.iterdir()]) == 2


@pytest.mark.parametrize("damage", ["empty", "truncated", "one bit", "another kernel"])
def test_a_damaged_entry_is_rebuilt(damage, compiles, folder):
    compiles(4.0)
    [other] = folder.iterdir()
    compiles()
    [entry] = {*folder.iterdir()} - {other}
    data = entry.read_bytes()
    flipped = data[:200] + bytes([data[200] ^ 1]) + data[201:]
    kinds = {"empty": b"", "truncated": data[:-9], "one bit": flipped}
    entry.write_bytes(kinds.get(damage, other.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_another_cpu_or_llvm_gets_its_own_entry(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(jit, "target", jit.Target(jit.target.triple, "generic", ""))
    assert compiles()
    monkeypatch.setattr(jit.llvmlite, "__version__", "0.99")
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.exhaustive
def test_processes_share_it_and_an_edited_checkout_gets_no_stale_kernel(folder, tmp_path):
    shutil.copytree(ROOT / "torchlie", tmp_path / "torchlie")
    command = [sys.executable, "-B", "-c", SCRIPT]
    together = [subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) for _ in range(2)]
    assert [process.communicate()[0].split()[1] for process in together] == [b"0.4794"] * 2
    assert len([*folder.iterdir()]) == 1
    assert run_python("-c", SCRIPT, cwd=tmp_path, OMP_NUM_THREADS="2").stdout == "0 0.4794\n"

    # The sine is expanded after the program is recorded, so only the source tells the change.
    with (tmp_path / "torchlie/backends/elementary.py").open("a") as file:
        file.write("Elementary.sin_cos = lambda self, x: (x, x)\n")
    assert run_python("-c", SCRIPT, cwd=tmp_path).stdout == "1 0.5000\n"


def test_source_that_was_edited_after_the_import_has_no_fingerprint(tmp_path):
    (file := tmp_path / "a.py").write_text("a = 1")
    assert cache.fingerprint([file], loaded_at=time.time() + 1)
    os.utime(file, (0, 0))
    assert cache.fingerprint([file], loaded_at=time.time() - 60) is None


@posix
def test_a_killed_writer_leaves_no_entry_and_its_remains_are_cleared(compiles, folder, monkeypatch):
    kill = "import os; os.replace = lambda *paths: os.kill(os.getpid(), 9)\n"
    assert run_python("-B", "-c", kill + SCRIPT, check=False).returncode == -9
    [remains] = folder.iterdir()
    assert remains.suffix == cache._UNFINISHED
    os.utime(remains, (0, 0))
    monkeypatch.setattr(cache, "_bytes_until_trim", 0)
    assert [compiles(), compiles()] == [True, False]
    assert not remains.exists()


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(mode, compiles, folder):
    compiles()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(mode)
    with pytest.warns(UserWarning, match="another user can write"):
        assert [compiles(), compiles(4.0)] == [True, True]
    assert len([*folder.iterdir()]) == 1


@posix
def test_an_entry_that_others_can_write_is_not_run(compiles, folder):
    compiles()
    next(folder.iterdir()).chmod(0o666)
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("obstacle", ["disabled", "a file", "a full disk", "no home"])
def test_without_a_usable_folder_it_only_costs_time(obstacle, compiles, folder, monkeypatch):
    def fail(*arguments):
        raise OSError(28, "No space left") if obstacle == "a full disk" else RuntimeError

    if obstacle == "disabled":
        monkeypatch.setenv("TORCHLIE_CACHE_DIR", "")
    elif obstacle == "a file":
        folder.touch()
    elif obstacle == "a full disk":
        monkeypatch.setattr(cache.os, "replace", fail)
    else:
        for name in ("TORCHLIE_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setattr(cache.Path, "home", fail)
    assert [compiles(), compiles()] == [True, True]
    assert not [*folder.glob("*")]


def test_the_size_is_bounded_by_dropping_what_was_used_least_recently(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 5000)
    monkeypatch.setattr(cache, "_bytes_until_trim", 0)
    folder.mkdir(0o700)
    (folder / "notes.txt").write_text("These are the user's.")
    for key in map(str, range(20)):
        cache.cached(key, lambda: bytes(1000))
        for age, path in enumerate(sorted(folder.iterdir(), key=os.path.getmtime)):
            os.utime(path, (age, age))
        assert cache.cached("0", lambda: b"rebuilt") == bytes(1000)
    assert 3000 < sum(path.stat().st_size for path in folder.iterdir()) <= 5000
    assert (folder / "notes.txt").exists()
