"""fuse: what a body reads from outside. The plain function is the oracle."""

import builtins
import collections
import contextvars
import copy
import cProfile
import ctypes
import dataclasses
import functools
import io
import operator
import pdb
import pickle
import sys
import threading
import types
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch

import torchlie
from torchlie import SE3, SO3, FuseError, fuse

F64 = torch.float64
X = torch.tensor([-1.0, 2, 3], dtype=F64)


@pytest.fixture(autouse=True)
def _without_compiling():
    with torchlie.use_backend("torch"):
        yield


def recordings(fused):
    return sum(fused._recordings.values())


def assert_noticed(body, change):
    fused = fuse(3)(body)
    before = fused(X)
    torch.testing.assert_close(fused(X), body(X))
    assert recordings(fused) == 1
    change()
    assert not torch.equal(body(X), before)
    torch.testing.assert_close(fused(X), body(X), rtol=1e-12, atol=0)


GAIN = 2.0


def gained(x):
    return GAIN * x


@torchlie.use_backend("auto")
def test_a_change_to_what_the_body_reads_is_noticed(monkeypatch):
    offset, array, settings = 0.0, np.zeros(1), SimpleNamespace(terms={"a": [1.0]})
    fused = fuse(())(
        lambda x: gained(x) + offset + torch.as_tensor(array)[0] + settings.terms["a"][0]
    )
    one = torch.ones((), dtype=F64)
    assert fused(one) == 3
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert fused(one) == 4
    offset = 1.0
    assert fused(one) == 5
    array += 1
    assert fused(one) == 6
    settings.terms["a"][0] = 2.0
    assert fused(one) == 7
    settings.terms = {"a": [3.0]}
    assert fused(one) == 8

    compiled = torch.compile(lambda x: fused(x), fullgraph=True, backend="aot_eager")
    assert compiled(one) == 8
    offset = 2.0
    with pytest.raises(FuseError, match="reads offset, which has changed"):
        compiled(one)


@pytest.mark.parametrize("requires_grad", [False, True])
def test_a_graph_compiled_on_the_torch_backend_refuses_outdated_values(requires_grad):
    gain = 2.0
    fused, x = fuse(())(lambda x: gain * x), torch.ones(3, requires_grad=requires_grad)
    torch.compiler.reset()
    compiled = torch.compile(lambda x: fused(x), fullgraph=True, backend="aot_eager")
    with torchlie.use_backend("torch"):
        assert compiled(x).tolist() == [2, 2, 2]
        if requires_grad:
            assert torch.autograd.grad(compiled(x).sum(), x)[0].tolist() == [2, 2, 2]
        gain = 3.0
        with pytest.raises(FuseError, match="reads gain, which has changed"):
            compiled(x)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor, self.linear = 2.0, torch.nn.Linear(3, 3)
        self.fused = fuse(3)(self.body)

    def body(self, x):
        return self.factor * x

    def forward(self, x):
        return self.fused(self.linear(x))


class Strict:
    def __getattr__(self, name):
        return vars(self)[name]


class Inherited(Scaled):
    def body(self, x):
        return super().body(x)


def test_values_behind_modules_containers_and_getattr_are_watched():
    layers, owner = torch.nn.Sequential(torch.nn.LeakyReLU(0.1)), Inherited()
    table, queue, config = collections.UserDict(s=1.0), collections.deque([1.0]), Strict()
    space, config.s = types.SimpleNamespace(), 1.0
    for body, change in [
        (lambda x: layers(x), lambda: setattr(layers[0], "negative_slope", 0.5)),
        (lambda x: x * table["s"], lambda: table.update(s=2.0)),
        (lambda x: x * queue[-1], lambda: queue.append(3.0)),
        (lambda x: x.neg() * config.s, lambda: setattr(config, "s", 4.0)),
        (lambda x: x * getattr(space, "s", 1.0), lambda: setattr(space, "s", 5.0)),
        (owner.body, lambda: setattr(owner, "factor", 6.0)),
    ]:
        fused, x = fuse(3)(body), torch.tensor([-1.0, 2, 3])
        before = fused(x)
        change()
        assert not torch.equal(fused(x), before)
        torch.testing.assert_close(fused(x), body(x))


def test_a_fused_method_is_copied_with_its_module_and_not_recorded_anew_as_that_learns():
    module, x = Scaled(), torch.ones(3)
    copies = [copy.deepcopy(module), pickle.loads(pickle.dumps(module))]
    module.factor = 5.0
    assert [each.fused(x)[0].item() for each in (module, *copies)] == [5, 2, 2]
    optimiser = torch.optim.SGD(module.parameters(), 0.1)
    for _ in range(3):
        module(x).sum().backward()
        optimiser.step()
    assert [*module.fused._recordings.values()] == [1]


SOURCE = """
import collections, dataclasses, functools, operator, types, torch, torchlie
K, zero = 2.0, 0.0
def helper(x, k=2.0, *, c=0.0): return k * x + c
def other(x, k=2.0, *, c=0.0): return 7 * x
class Base:
    k = 2.0
    def scale(self, x): return self.k * x
    def __mul__(self, x): return self.k * x
    def __rmul__(self, x): return K * x
    def __float__(self): return self.k
    def __enter__(self): return self.k
    def __exit__(self, *_): pass
    def __iter__(self): yield self.k
    twice = property(lambda self: 2 * self.k)
    own = property(lambda self: self)
    static = staticmethod(lambda x: K * x)
    @functools.cached_property
    def cached(self): return self.k
class Child(Base): pass
class Sibling(Base): k = 9.0
class Table(dict):
    def __missing__(self, key): return self.k
class Attributes(dict): __getattr__ = dict.__getitem__
class Slots: __slots__ = ("k",)
class Descriptor:
    def __get__(self, owner, kind): return owner.hidden
class Described: k = Descriptor()
class Redirected:
    def __getattribute__(self, name): return obj
class Meta(type): k = 2.0
class Typed(metaclass=Meta): pass
class Net(torch.nn.Module):
    def forward(self, x): return self.act(x) * len(self.buffer)
def factory(k): return lambda x: k.k * x
obj, second, table, slots, described = Child(), Sibling(), Table(a=1.0), Slots(), Described()
table.k = slots.k = described.hidden = 2.0
attributes, redirected, group = Attributes(k=2.0), Redirected(), torchlie.SO3
net = Net(); net.act = torch.nn.LeakyReLU(0.1); net.register_buffer("buffer", torch.ones(2))
plain, numbers, ordered = {"k": 2.0}, torch.tensor([2.0]), collections.OrderedDict(a=1.0, b=2.0)
proxy, get, bound = types.MappingProxyType(plain), plain.get, functools.partial(helper, k=3.0)
pair = collections.namedtuple("Pair", "first second")(obj, 1)
made = dataclasses.make_dataclass("Made", [])
made.k = 2.0
decorated, inner = torch.enable_grad()(helper), torchlie.fuse(3)(lambda x: obj.k * helper(x))
inner(torch.ones(3, dtype=torch.float64))
"""


@pytest.mark.parametrize(
    "expression, change",
    [
        ("helper(x)", "helper.__code__ = other.__code__"),
        ("helper(x)", "helper.__defaults__ = (3.0,)"),
        ("helper(x)", "helper.__kwdefaults__['c'] = 1.0"),
        ("x", "body.__code__ = (lambda x: -x).__code__"),
        ("decorated(x)", "helper.__code__ = other.__code__"),
        ("inner(x)", "helper.__code__ = other.__code__"),
        ("inner.summed(x[None])", "obj.k = 3.0"),
        ("bound(x)", "bound.keywords['k'] = 4.0"),
        ("obj.scale(x)", "Base.scale = lambda self, x: -x"),
        ("obj.scale(x)", "Child.scale = lambda self, x: -x"),
        ("obj.scale(x)", "obj.scale = torch.neg"),
        ("obj.scale(x)", "obj.__class__ = Sibling"),
        ("obj.scale(x)", "obj.__dict__ = {'k': 5.0}"),
        ("Child().scale(x)", "Base.k = 3.0"),
        ("obj * x", "obj.k = 3.0"),
        ("obj * x", "Child.__mul__ = lambda self, x: -x"),
        ("obj * x", "Base.__mul__.__code__ = (lambda self, x: -x).__code__"),
        ("x * (1 * obj)", "K = 3.0"),
        ("x * float(obj)", "obj.k = 3.0"),
        ("x * sum(obj)", "obj.k = 3.0"),
        ("x * obj.twice", "obj.k = 3.0"),
        ("x * obj.twice", "Base.twice = property(lambda self: 1.0)"),
        ("x * obj.own.own.k", "obj.k = 3.0"),
        ("x * obj.cached", "obj.k = 3.0; del obj.cached"),
        ("obj.static(x)", "K = 3.0"),
        ("x * table.k", "table.k = 3.0"),
        ("x * table['b']", "table.k = 3.0"),
        ("x * table['b']", "table['b'] = 3.0"),
        ("x * attributes.k", "attributes['k'] = 3.0"),
        ("x * slots.k", "slots.k = 3.0"),
        ("x * described.k", "described.hidden = 3.0"),
        ("x * redirected.anything.k", "obj.k = 3.0"),
        ("x * Typed.k", "Meta.k = 3.0"),
        ("x * made.k", "made.k = 3.0"),
        ("x * pair.first.k", "obj.k = 3.0"),
        ("x * (obj if K else second).k", "obj.k = 3.0"),
        ("x * (second if not K else obj).k", "obj.k = 3.0"),
        ("x * sum([each.k for each in (obj, second)])", "second.k = 3.0"),
        ("factory(obj)(x)", "obj.k = 3.0"),
        ("x * vars(table)['k']", "table.k = 3.0"),
        ("x * operator.attrgetter('first.k')(pair)", "obj.k = 3.0"),
        ("x * proxy['k']", "plain['k'] = 3.0"),
        ("x * get('k')", "plain['k'] = 3.0"),
        ("x * len(plain)", "plain['new'] = 3.0"),
        ("x * next(iter(ordered.values()))", "ordered.move_to_end('a')"),
        ("x / zero", "zero = -0.0"),
        ("x * group.dof", "group = torchlie.SE3"),
        ("net(x)", "net.act.negative_slope = 0.5"),
        ("net(x)", "net.act = torch.nn.Tanh()"),
        ("net(x)", "net.buffer = torch.ones(5)"),
        ("net(x)", "net.register_forward_hook(lambda *args: -args[2])"),
        ("x * numbers.tolist()[0]", "numbers.data += 1"),
        ("x * numbers.tolist()[0]", "numbers = numbers + 1"),
        ("x * len(numbers)", "numbers.resize_(4)"),
    ],
)
def test_edited_code_and_changed_values_are_noticed(expression, change):
    namespace = {"__name__": "notebook"}
    exec(f"{SOURCE}\ndef body(x): return {expression}", namespace)
    assert_noticed(namespace["body"], lambda: exec(change, namespace))


def test_a_module_that_the_body_imports_is_watched(monkeypatch):
    module = types.ModuleType("settings_of_a_user")
    module.k = 2.0
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def body(x):
        from settings_of_a_user import k

        return k * x

    assert_noticed(body, lambda: setattr(module, "k", 3.0))


@pytest.mark.parametrize("is_inference", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda owner: owner.order.copy_(torch.tensor([1, 1, 0])),
        lambda owner: owner.order.data[1:].fill_(2),
        lambda owner: owner.order.numpy().fill(0),
        lambda owner: setattr(owner, "order", owner.order.flip(0)),
    ],
    ids=["in-place", "data", "numpy", "replaced"],
)
def test_a_table_of_indices_is_watched(change, is_inference):
    with torch.inference_mode(is_inference):
        owner = torch.nn.Module()
        owner.register_buffer("order", torch.tensor([2, 0, 1]))
        assert_noticed(lambda x: x[owner.order[1:]], lambda: change(owner))


def test_the_default_dtype_is_watched():
    try:
        assert_noticed(lambda x: x * torch.tensor(0.1), lambda: torch.set_default_dtype(F64))
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_callers_context_variables_and_thread_locals_are_read_and_watched():
    variable, local = contextvars.ContextVar("gain", default=1.0), threading.local()
    variable.set(2.0)
    local.gain = 2.0
    assert_noticed(lambda x: variable.get() * x, lambda: variable.set(3.0))
    assert_noticed(lambda x: local.gain * x, lambda: setattr(local, "gain", 3.0))

    fused, results = fuse(3)(lambda x: variable.get() * getattr(local, "gain", 5.0) * x), []
    results.append(fused(X))
    thread = threading.Thread(target=lambda: results.append(fused(X)))
    thread.start(), thread.join()
    torch.testing.assert_close([*results, fused(X)], [9 * X, 5 * X, 9 * X])


class Unit:
    def __init__(self, k):
        self.k = k

    @functools.cached_property
    def inverse(self):
        return Unit(1 / self.k)


def test_objects_without_end():
    unit, mock, chain = Unit(4.0), MagicMock(), None
    mock.a.k = 2.0
    for _ in range(3 * sys.getrecursionlimit()):
        chain = SimpleNamespace(k=1.0, inverse=chain)
    assert_noticed(lambda x: unit.inverse.k * x, lambda: setattr(unit.inverse, "k", 3.0))
    assert "inverse" not in vars(unit.inverse)
    assert_noticed(lambda x: mock.a.k * float(mock.b) * x, lambda: setattr(mock.a, "k", 3.0))

    def last(link):
        while link.inverse:
            link = link.inverse
        return link

    assert_noticed(lambda x: last(chain).k * x, lambda: setattr(last(chain), "k", 3.0))


def test_the_watch_runs_none_of_the_users_code():
    ran = []

    def spies(*names):
        return {name: lambda *_, name=name: ran.append(name) for name in names}

    hooks = spies("__getattribute__", "__getattr__", "__eq__", "__hash__", "__bool__", "__len__")
    hooks |= spies("__iter__", "__getitem__", "__repr__", "keys", "values", "get", "tobytes")
    properties = {name: property(spy) for name, spy in spies("__class__", "__dict__", "k").items()}
    meta = type("Meta", (type,), hooks)
    kinds = [meta("Spy", (base,), hooks | properties) for base in (object, dict, list, tuple, set)]
    held = [kind() for kind in kinds] + kinds
    held.append(np.zeros(2).view(type("Array", (np.ndarray,), spies("tobytes", "__eq__"))))
    held.append(torch.ones(2).as_subclass(type("T", (torch.Tensor,), spies("__torch_function__"))))

    def body(x):
        for each in held:
            if x is None:
                return each.k, each.tolist(), held[0].k.k, held[1]["k"], held[2][0]
        return x * len(held)

    ran.clear()
    fused = fuse(3)(body)
    fused(X), fused(X)
    held[0] = kinds[0]()
    assert torch.equal(fused(X), 12 * X)
    assert (ran, recordings(fused)) == ([], 2)


class Trainer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.config, self.stats = SimpleNamespace(step=0.5), {"gain": np.float64(2), "calls": 0}
        self.step, self.runs, self.log, self.sum = 0, 0, [], 0.0
        self.act, self.weight = torch.nn.Tanh(), torch.nn.Parameter(torch.ones(3))
        self.register_buffer("mean", torch.zeros(3))

    def body(self, x):
        self.runs += 1
        self.stats["calls"] += 1
        self.log.append("ran")
        size = len(self.weight) + self.mean.shape[0]
        return (
            self.act(x.exp().log().sum() + torch.log(x * x))
            * self.config.step
            * self.stats["gain"]
            * size
        )


def test_counters_logs_and_tensors_that_give_only_a_shape_cause_no_recording():
    trainer = Trainer()
    fused = fuse(3)(trainer.body)
    for _ in range(4):
        torch.testing.assert_close(fused(X), trainer.body(X))
        trainer.step, trainer.sum, trainer.mean = (
            trainer.step + 1,
            trainer.sum + 1,
            trainer.mean + 1,
        )
        trainer.weight.detach().add_(1)
        trainer.config.step, trainer.stats["gain"] = float("0.5"), np.float64(2)
    assert recordings(fused) == 1


def test_the_librarys_own_functions_watch_nothing():
    poses, points = SE3.random(2, dtype=F64), torch.rand(2, 3, dtype=F64)
    torchlie.cameras.project(points, torch.eye(3, dtype=F64))
    torchlie.distributions.IsotropicGaussian(SO3.random(dtype=F64), 0.5).log_prob(poses[:, :3, :3])
    torchlie.optim.solve_pnp(
        torch.rand(6, 3, dtype=F64), torch.rand(6, 2, dtype=F64), torch.eye(3, dtype=F64)
    )
    versions = [
        version
        for function in torchlie.fusion.fused.FUNCTIONS.values()
        if function.__module__.startswith("torchlie.") and "<locals>" not in function.__qualname__
        for version in function._versions.values()
    ]
    assert len(versions) >= 2
    assert [version.operation.name for version in versions if version.watch.is_needed] == []


def test_a_profiler_is_left_running_and_changes_nothing():
    def afterwards():
        pass

    unit, trace = Unit(2.0), sys.gettrace()
    with cProfile.Profile() as profile:
        assert_noticed(lambda x: unit.k * x, lambda: setattr(unit, "k", 3.0))
        afterwards()
    assert afterwards.__code__ in [entry.code for entry in profile.getstats()]
    assert (sys.getprofile(), sys.gettrace()) == (None, trace)


def test_a_recording_made_at_a_debuggers_prompt_is_watched():
    unit, trace, output = Unit(2.0), sys.gettrace(), io.StringIO()
    fused = fuse(3)(lambda x: unit.k * x)
    commands = io.StringIO("p fused(X).tolist()\nnext\np 6 * 7\ncontinue\n")

    def debugged(fused):
        pdb.Pdb(stdin=commands, stdout=output, nosigint=True, readrc=False).set_trace()
        fused = None
        return fused

    try:
        debugged(fused)
    finally:
        sys.settrace(trace)
    assert "[-2.0, 4.0, 6.0]" in output.getvalue()
    assert "(Pdb) 42" in output.getvalue()
    unit.k = 3.0
    torch.testing.assert_close(fused(X), 3 * X)


@dataclasses.dataclass
class Gains:
    k: float = 2.0


def matched_by_name(gains):
    match gains:
        case Gains(k=value):
            return value


def matched_by_position(gains):
    match gains:
        case Gains(value):
            return value


@pytest.mark.parametrize(
    "read",
    [
        matched_by_name,
        matched_by_position,
        operator.attrgetter("k"),
        lambda gains: sum(vars(gains).values()),
        lambda gains: max({**gains.__dict__}.values()),
        lambda gains: dataclasses.astuple(gains)[0],
        lambda gains: sum(dataclasses.asdict(gains).values()),
    ],
)
def test_an_attribute_that_no_expression_names_is_watched(read):
    gains = Gains()
    assert_noticed(lambda x: read(gains) * x, lambda: setattr(gains, "k", 3.0))


def test_buffers_and_arrays_of_objects_are_watched():
    gains, number, view = Gains(), ctypes.c_double(2), memoryview(bytearray([2]))
    objects, row = np.array([gains]), np.ones(1, [("k", "f8")])[0]
    assert_noticed(lambda x: objects[0].k * x, lambda: setattr(gains, "k", 3.0))
    assert_noticed(lambda x: number.value * x, lambda: setattr(number, "value", 3.0))
    assert_noticed(lambda x: view[0] * x, lambda: operator.setitem(view, 0, 3))
    assert_noticed(lambda x: float(row["k"]) * x, lambda: operator.setitem(row, "k", 3))


@pytest.mark.skipif(sys.version_info < (3, 15), reason="frozendict is new in Python 3.15")
def test_what_a_frozendict_holds_is_watched():
    frozen = builtins.frozendict(gains=[2.0], settings=SimpleNamespace(gain=2.0))
    assert_noticed(lambda x: x * frozen["gains"][0], lambda: frozen["gains"].insert(0, 3.0))
    settings = frozen["settings"]
    assert_noticed(lambda x: x * frozen["settings"].gain, lambda: setattr(settings, "gain", 3.0))


def test_only_the_item_at_a_constant_index_is_watched():
    gains = [1.0, 2.0]
    fused = fuse(3)(lambda x: x * gains[-1])  # Python 3.15 has an instruction of its own for -1.
    fused(X)
    gains[0] = 3.0
    assert torch.equal(fused(X), 2 * X)
    assert recordings(fused) == 1


def test_tensors_in_a_list_that_is_made_a_tensor_are_watched():
    camera = SimpleNamespace(f=torch.tensor(2.0))
    assert_noticed(lambda x: x * torch.tensor([camera.f, camera.f, 1]), lambda: camera.f.add_(1))


def test_a_cached_constant_is_refused_once_it_needs_a_gradient():
    weights = functools.cache(lambda: torch.ones(3))
    holder = SimpleNamespace(weights=weights())
    fused = fuse(3)(lambda x: holder.weights * x)
    torch.testing.assert_close(fused(X), X)
    holder.weights.requires_grad_()
    with pytest.raises(FuseError, match="from outside"):
        fused(X)


def test_defaults_are_the_plain_functions_own():
    def affine(x, gain=1.0, *, offset=2.0):
        return gain * x + offset

    assert_noticed(affine, lambda: setattr(affine, "__defaults__", (3.0,)))
    assert_noticed(affine, lambda: affine.__kwdefaults__.update(offset=4.0))
    bound = functools.partial(affine, offset=5.0)
    assert_noticed(bound, lambda: bound.keywords.update(offset=6.0))
    for decorated in (lambda *a: affine(*a), lambda *a, **k: affine(*a, **{"gain": 7.0, **k})):
        torch.testing.assert_close(fuse(3)(functools.wraps(affine)(decorated))(X), decorated(X))
