"""Records a release's modules, exports and parameters, for test_released.py.

In another folder: PYTHONPATH=release:repository python -m tests.released.names > names.json
"""

import inspect
import json
from importlib import import_module
from pathlib import Path

import torchlie


def parameters(value):
    """The names of a callable's parameters, as *name if keyword-only and name= if optional."""
    if isinstance(value, property):  # Those of torch.distributions are callable.
        return []
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    stars = {inspect.Parameter.KEYWORD_ONLY: "*"}
    return [
        stars.get(each.kind, "") + each.name + "=" * (each.default is not each.empty)
        for each in found
        if not each.kind.name.startswith("VAR_")
    ]


def names():
    """Every module with its __all__, and the parameters of each public callable and method."""
    modules, signatures = {}, {}
    for package in ("torchlie", "torchlie_training"):
        folder = Path(import_module(package).__file__).parent
        for file in sorted(folder.rglob("*.py")):
            parts = (package, *file.relative_to(folder).with_suffix("").parts)
            name = ".".join(parts).removesuffix(".__init__")
            has_exports = "__all__" in file.read_text(encoding="utf-8")
            modules[name] = " ".join(import_module(name).__all__) if has_exports else ""
    public = [x for name in torchlie.__all__ if inspect.ismodule(x := getattr(torchlie, name))]
    for module in (torchlie, import_module("torchlie_training"), *public):
        for name in module.__all__:
            path, value = f"{module.__name__}:{name}", getattr(module, name)
            if callable(value):
                signatures[path] = " ".join(parameters(value))
            for base in getattr(value, "__mro__", ()):
                for member in vars(base) if base.__module__.startswith("torchlie") else ():
                    if member[0] != "_" and hasattr(value, member):
                        found = parameters(getattr(value, member))
                        signatures[f"{path}.{member}"] = " ".join(found)
    return {"modules": modules, "signatures": signatures}


if __name__ == "__main__":
    print(json.dumps(names(), indent=0))
