"""The group laws, and agreement between back ends, on inputs that Hypothesis picks."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlie

from ..helpers import assert_all_close, value_and_gradients
from ..table import every_group

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
# Within ±1.7 an entry, a rotation stays under a half turn.
triples = st.lists(st.floats(-1.7, 1.7), min_size=21, max_size=21).map(
    lambda values: torch.tensor(values, dtype=torch.float64).view(3, 7)
)


@every_group
@quick
@given(triples)
def test_group_laws(group, numbers):
    xi = numbers[:, : group.dof]
    a, b, c = group.exp(xi)
    point, eye = xi.new_ones(group.dim), group.identity(dtype=torch.float64)
    compose, act = group.compose, group.act
    laws = [
        (compose(compose(a, b), c), compose(a, compose(b, c))),
        (compose(a, eye), a),
        (compose(a, group.inverse(a)), eye),
        (group.exp(-xi[0]), group.inverse(a)),
        (group.log(a), xi[0]),
        (group.vee(group.hat(xi)), xi),
        (act(compose(a, b), point), act(a, act(b, point))),
        (group.plus(b, group.minus(a, b)), a),
        (group.plus(b, group.minus(a, b, "left"), "left"), a),
        (group.plus(a, xi[1]), group.plus(a, group.adjoint(a) @ xi[1], "left")),
        (group.left_jacobian(xi[0]), group.adjoint(a) @ group.right_jacobian(xi[0])),
    ]
    assert_all_close(*zip(*laws, strict=True), eps=4096)


@every_group
@quick
@given(triples, st.sampled_from([1e-200, 1e-9, 1e-3, 1.0, 40.0]))
def test_backends_agree(group, numbers, size):
    xi = size * numbers[:, : group.dof]
    xi[:, 6:] = numbers[:, 6 : group.dof]
    results = []
    for name in ("llvm", "torch"):
        with torchlie.use_backend(name):
            pose = group.exp(xi / max(1, size))
            results.append(
                value_and_gradients(group.exp, [xi]) + value_and_gradients(group.log, [pose])
            )
    assert_all_close(*results, eps=64 * max(1, size))
