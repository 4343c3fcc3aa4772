"""What the releases 3c25e5a and 2de3e9b offered still works. tests/released made the fixtures."""

import gzip
import json
import pickle
from pkgutil import resolve_name

import pytest
import torch

from .helpers import ROOT
from .released import objects
from .released.names import parameters

STORED = ROOT / "tests/stored"
NAMES = {file.stem: json.loads(file.read_text()) for file in sorted(STORED.glob("names_*.json"))}
OBJECTS, EXPORTS = pickle.loads(
    gzip.decompress((STORED / "objects_2de3e9b.pickle.gz").read_bytes())
)


def failure(name):
    try:
        resolve_name(name)
    except (ImportError, AttributeError) as error:
        return f"{name}: {error}"


@pytest.mark.parametrize("release", NAMES)
def test_released_modules_and_their_exports_import(release):
    # A private module that the second release had already dropped need not come back.
    modules = NAMES[release]["modules"]
    kept = [name for name in modules if modules[name] or name in NAMES["names_2de3e9b"]["modules"]]
    names = [f"{module}:{name}" for module in kept for name in ["", *modules[module].split()]]
    assert len(names) > 100
    assert not [*filter(None, map(failure, names))]


def accepts(new, old):
    """Whether every call that fits the old parameters fits the new ones."""
    required = [each.strip("*") for each in new if not each.endswith("=")]
    old_order, new_order = ([x.strip("=") for x in each if x[0] != "*"] for each in (old, new))
    return (
        {each.strip("*=") for each in old} <= {each.strip("*=") for each in new}
        and new_order[: len(old_order)] == old_order
        and {*required} <= {each.strip("*") for each in old}
    )


def test_the_comparison_of_parameters_notices_each_kind_of_break():
    old = ["a", "b=", "*c="]
    assert accepts(["a=", "b=", "c=", "*d="], old)
    for new in ("a b=", "a x= *c=", "a *b= *c=", "a c= b=", "a b *c=", "a b= *c= *d"):
        assert not accepts(new.split(), old)


@pytest.mark.parametrize("release", NAMES)
def test_released_parameters_are_accepted(release):
    signatures = dict(NAMES[release]["signatures"])
    # Only solve can construct a Solution: its arguments are of private types.
    signatures.pop("torchlie.optim:Solution", None)
    today = {path: parameters(resolve_name(path)) for path in signatures}
    changed = [path for path, old in signatures.items() if not accepts(today[path], old.split())]
    assert not [f"{path}({signatures[path]}) became {today[path]}" for path in changed]


def test_pickled_classes_and_functions_are_todays():
    assert len(EXPORTS) > 60
    for path, stored in EXPORTS.items():
        assert pickle.loads(stored) is resolve_name(path)


@pytest.fixture(scope="module")
def cases():
    return objects.cases()


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickled_object_gives_the_values_that_it_gave(name, cases):
    value, expected = map(pickle.loads, OBJECTS[name])
    _, use = cases[name]
    torch.testing.assert_close(use(value), expected, rtol=1e-4, atol=1e-5)
