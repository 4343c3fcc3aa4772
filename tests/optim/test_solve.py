"""Against SciPy's least squares, closed forms and finite differences."""

import sys

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.autograd import gradcheck

from torchlie import SE2, SE3, SO3, fuse
from torchlie.optim import Cauchy, Huber, Term, Variable, schur, solve, structure, tiles
from torchlie.optim.dense import Dense
from torchlie.optim.schur import Schur
from torchlie.optim.sparse import Sparse

from .. import oracles
from ..table import GROUPS


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=[Dense, Schur, Sparse], ids=lambda system: system.__name__)
def system(request, monkeypatch):
    """Small problems, solved as those of each size are."""
    structure.structure_of.cache_clear()
    monkeypatch.setattr(structure, "_MAX_DENSE_UNKNOWNS", 0 if request.param is Sparse else 10**6)
    monkeypatch.setattr(structure, "_MIN_SCHUR_UNKNOWNS", 0 if request.param is Schur else 10**6)
    yield request.param
    structure.structure_of.cache_clear()


@fuse(2, (), ())
def decay(parameters, t, y):
    return parameters[0] * torch.exp(-parameters[1] * t) - y


@fuse("group", "group")
def offset(a, target, *, group):
    return group.minus(a, target)


@fuse(SE2, SE2, SE2)
def motion(a, b, measured):
    return SE2.minus(SE2.between(a, b), measured)


@fuse(SE2, 2, 2)
def sighting(pose, landmark, seen):
    return SE2.act(SE2.inverse(pose), landmark) - seen


TIMES = torch.linspace(0, 3, 12, dtype=torch.float64)


def readings(*batch):
    return 2 * torch.exp(-0.7 * TIMES) + 0.2 * torch.randn(*batch, len(TIMES))


def fit(y, t=TIMES, start=(1.0, 0.1), **options):
    parameters = Variable(torch.tensor([start], dtype=y.dtype))
    solution = solve([Term(decay, parameters[0], t, y, **options)])
    return solution[parameters][..., 0, :], solution


class Map:
    """Three poses in a ring, one of them tied to itself too, that each see six landmarks."""

    a, b = torch.tensor([[0, 1, 2, 1], [1, 2, 0, 1]])
    who, what = torch.cartesian_prod(torch.arange(3), torch.arange(10)).T

    def __init__(self, *batch):
        self.poses, self.landmarks = SE2.random(*batch, 3), 3 * torch.randn(*batch, 10, 2)
        motions = SE2.between(self.poses[..., self.a, :, :], self.poses[..., self.b, :, :])
        self.motions = SE2.plus(motions, 0.2 * torch.randn(*batch, 4, 3))
        seen = sighting(
            self.poses[..., self.who, :, :], self.landmarks[..., self.what, :], torch.zeros(2)
        )
        self.seen = seen + 0.2 * torch.randn_like(seen)

    def solved(self, frozen=0, with_motions=True):
        poses, landmarks = Variable(self.poses, SE2, frozen), Variable(self.landmarks)
        terms = [Term(sighting, poses[self.who], landmarks[self.what], self.seen)]
        terms += [Term(motion, poses[self.a], poses[self.b], self.motions)] * with_motions
        return solve(terms), poses, landmarks

    def residuals(self, x, poses, landmarks):
        """By the matrix exponential, at a step from the given values."""
        x = torch.as_tensor(x)
        poses = poses @ oracles.exp(SE2, torch.cat([torch.zeros(3), x[:6]]).view(3, 3))
        landmarks = torch.nn.functional.pad(landmarks + x[6:].view(-1, 2), (0, 1), value=1)
        seen = torch.linalg.solve(poses[self.who], landmarks[self.what])[:, :2]
        errors = self.motions.inverse() @ poses[self.a].inverse() @ poses[self.b]
        return torch.cat([(seen - self.seen).ravel(), oracles.log(SE2, errors).ravel()]).numpy()


@pytest.mark.parametrize(
    "loss, name", [(None, "linear"), (Huber(0.1), "huber"), (Cauchy(0.1), "cauchy")]
)
def test_each_loss_has_scipys_minimum_and_a_true_gradient(loss, name):
    y = readings()
    found, solution = fit(y, loss=loss)
    expected = least_squares(
        lambda x: x[0] * np.exp(-x[1] * TIMES.numpy()) - y.numpy(),
        [2, 0.7], loss=name, f_scale=0.1, ftol=None, xtol=1e-15, gtol=None,
    )  # fmt: skip
    assert solution.converged
    assert solution.cost.item() == pytest.approx(expected.cost, rel=1e-10)
    assert found.tolist() == pytest.approx(expected.x, rel=1e-5)

    def layer(y, t, weight, scale):
        found, solution = fit(y, t, weight=weight, loss=loss and type(loss)(scale))
        return found, solution.cost

    inputs = [y, TIMES.clone(), 0.5 + torch.rand(12), torch.tensor(0.1)]
    assert gradcheck(layer, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.__name__)
def test_the_mean_on_each_group_and_its_gradient(group):
    centre, twists = group.random(), 0.4 * torch.randn(3, group.dof)

    def mean(twists):
        variable = Variable(centre[None], group)
        return solve([Term(offset, variable[0], group.plus(centre, twists), group=group)])[variable]

    def cost(a):
        targets = centre @ oracles.exp(group, twists)
        return oracles.log(group, targets.inverse() @ a).square().sum()

    found = mean(twists)[0]
    for step in 1e-4 * torch.eye(group.dof):
        ahead, behind = (cost(found @ oracles.exp(group, s)) for s in (step, -step))
        assert abs(ahead - behind) < 1e-9
    assert gradcheck(mean, twists.requires_grad_(), fast_mode=True)


def test_each_linear_solver_gives_scipys_minimum_and_covariance(system):
    problem = Map()
    solution, poses, landmarks = problem.solved()
    assert type(solution._problem.structure.system) is system
    at = (solution[poses], solution[landmarks])
    expected = least_squares(problem.residuals, np.zeros(26), "3-point", args=at)
    assert solution.converged
    assert abs(expected.x).max() < 1e-6
    assert solution.cost.item() == pytest.approx(expected.cost)
    assert torch.equal(solution[poses][0], problem.poses[0])
    whole = torch.from_numpy(np.linalg.inv(expected.jac.T @ expected.jac))
    blocks = torch.stack([torch.zeros(3, 3), whole[:3, :3], whole[3:6, 3:6]])
    torch.testing.assert_close(solution.covariance(poses, [0, 1, 2]), blocks, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        solution.covariance(landmarks, -1), whole[-2:, -2:], atol=1e-6, rtol=0
    )


def test_gradients_reach_data_and_frozen_elements(system):
    problem = Map(2)
    start, motions = problem.poses, problem.motions

    def layer(nudge, errors, seen):
        problem.poses, problem.motions = SE2.plus(start, nudge), SE2.plus(motions, errors)
        problem.seen = seen
        solution, poses, landmarks = problem.solved()
        return solution[poses], solution[landmarks], solution.cost

    inputs = [torch.zeros(3, 3), torch.zeros(2, 4, 3), problem.seen]
    assert gradcheck(layer, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_a_free_gauge_converges_and_what_it_leaves_fixed_has_its_gradient(system):
    problem = Map()
    problem.seen.requires_grad_()
    results = []
    for frozen in (0, None):
        solution, poses, _ = problem.solved(frozen)
        relative = SE2.between(*solution[poses][1:])
        assert solution.converged
        results.append(
            [relative, solution.cost, *torch.autograd.grad(relative.sum(), problem.seen)]
        )
    torch.testing.assert_close(*results, atol=1e-6, rtol=0)
    assert solution.covariance(poses, 1).isnan().all()


def test_a_problem_with_nan_leaves_the_others_exact(system):
    problem = Map(3)
    results = []
    for spoilt in (0, torch.nan):
        problem.seen = problem.seen.detach().clone()
        problem.seen[1, 4] += spoilt
        problem.seen.requires_grad_()
        solution, poses, _ = problem.solved()
        [gradient] = torch.autograd.grad(solution[poses].sum(), problem.seen)
        results.append([solution[poses][::2], gradient[::2], solution.iterations[::2]])
    assert solution.converged.tolist() == [True, False, True]
    assert not gradient[1].any()
    torch.testing.assert_close(*results, atol=1e-12, rtol=0)


def test_singular_and_infinite_problems_give_what_is_shared_no_gradient():
    y, t = readings(4), TIMES.repeat(4, 1)
    t[1], y[2, 0] = 1, torch.inf  # one time cannot tell the size from the rate
    shared, weight = torch.zeros(12, requires_grad=True), torch.ones(4, 12)
    weight[3] = 0
    found, solution = fit(y + shared, t, weight=weight)
    assert solution.converged.tolist() == [True, False, False, False]
    alone, _ = fit(y[0] + shared)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), shared) for x in (found, alone)))


def test_problems_end_on_their_own_and_report_progress(capsys):
    starts = Variable(torch.tensor([[[2.0, 0.7]], [[-30, 4]]]))
    terms, seen = [Term(decay, starts[0], TIMES, readings())], []
    solution = solve(terms, progress=lambda iteration, costs: seen.append(len(costs)))
    first, second = solution.iterations.tolist()
    assert seen == [2] * first + [1] * (second - first)
    assert solution.converged.all()
    assert not solve(terms, max_iterations=2, progress=True).converged.any()
    assert capsys.readouterr().err.splitlines()[1].startswith("iteration 2: cost")
    assert torch.equal(solve(terms, max_iterations=0)[starts], starts.initial)


def test_what_is_kept_for_backward_does_not_grow_with_the_iterations():
    def kept(iterations):
        sizes, start = [], Variable(torch.tensor([[-30.0, 4]]))
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            solve([Term(decay, start[0], TIMES, readings().requires_grad_())], iterations)
        return sum(sizes)

    assert kept(1) == kept(30) > 0


def test_float32_empty_batches_and_compile():
    y = readings(2, 3)
    found, solution = fit(y.float(), TIMES.float())
    assert solution.converged.all()
    torch.testing.assert_close(found, fit(y)[0].float(), atol=1e-4, rtol=0)
    nothing, solution = fit(y[:0].requires_grad_())
    nothing.sum().backward()
    assert (nothing.shape, solution.cost.shape) == ((0, 3, 2), (0, 3))
    compiled = torch.compile(lambda y: fit(2 * y)[0].sin(), backend="aot_eager")
    torch.testing.assert_close(compiled(y), fit(2 * y)[0].sin())


def test_terms_without_residuals_and_elements_without_terms():
    rotations, target = Variable(SO3.random(3), SO3), SO3.random(1)
    none = Term(offset, rotations[[]], target[:0], group=SO3)
    solution = solve([none, Term(offset, rotations[[1]], target, group=SO3)])
    assert solution.converged
    torch.testing.assert_close(
        solution[rotations], torch.stack([rotations.initial[0], target[0], rotations.initial[2]])
    )
    assert torch.equal(solve([none])[rotations], rotations.initial)


def test_a_structure_is_analysed_once(system):
    for _ in range(3):
        Map().solved()
    assert structure.structure_of.cache_info().misses == 1


def test_a_missing_sparse_solver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", None)
    poses = Variable(SE2.random(201), SE2)
    with pytest.raises(ModuleNotFoundError, match=r"603 unknowns.*\[sparse\]"):
        solve([Term(motion, poses[:-1], poses[1:], SE2.random(200))])


def test_refusals():
    poses, y = Variable(SE2.random(3), SE2), readings().requires_grad_()
    for error, message, call in [
        (ValueError, "axis of length 1", lambda: Variable(torch.eye(4), SE3)),
        (IndexError, "3 is outside", lambda: poses[[0, 3]]),
        (TypeError, "int64 or a boolean", lambda: poses[torch.ones(2)]),
        (TypeError, "made by torchlie.fuse", lambda: Term(torch.sub, poses)),
        (TypeError, "takes 3 arguments", lambda: Term(motion, poses)),
        (ValueError, "declared as SE3", lambda: Term(offset, poses, SE3.random(), group=SE3)),
        (ValueError, "broadcast", lambda: solve([Term(motion, poses, poses, SE2.random(2))])),
        (ValueError, "positive", lambda: Huber(0)),
        (KeyError, "not a Variable of", lambda: fit(y)[1][poses]),
        (
            RuntimeError,
            "second",
            lambda: torch.autograd.grad(fit(y)[0].sum(), y, create_graph=True),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_units_do_not_matter(unit):
    y = readings()
    found, solution = fit(y, TIMES / unit, start=(1, 0.1 * unit))
    assert solution.converged
    torch.testing.assert_close(found / torch.tensor([1, unit]), fit(y)[0])


def test_a_far_element_does_not_pass_the_others_errors_off_as_rounding():
    x = Variable(torch.tensor([[1.0]] * 999 + [[1e20]]))
    solution = solve([Term(fuse(1, 1)(lambda x, y: x.square() - y), x[:-1], torch.tensor([25.0]))])
    assert solution.converged
    torch.testing.assert_close(solution[x][:-1], torch.full((999, 1), 5.0))


def test_a_gauge_has_no_covariance_however_uneven_the_weights(system):
    step, x = fuse(1, 1)(lambda a, b: b - a - 1), Variable(torch.zeros(6, 1))
    solution = solve([Term(step, x[:-1], x[1:], weight=(3 * torch.randn(40, 5)).exp())])
    assert solution.covariance(x, slice(None)).isnan().all()


def test_a_scale_that_is_left_free_does_not_spoil_the_gradient():
    @fuse(2, 2, ())
    def bearing(a, b, angle):
        return torch.atan2(*(b - a)) - angle

    places, (i, j) = torch.randn(5, 2) + 3 * torch.arange(5.0)[:, None], torch.triu_indices(5, 5, 1)

    def shape(errors):
        points, angles = Variable(places, frozen=0), bearing(places[i], places[j], errors)
        found = solve([Term(bearing, points[i], points[j], angles)])[points] - places[0]
        return found / found.norm()

    assert gradcheck(shape, (0.01 * torch.randn(10)).requires_grad_())


@fuse("size", 4, ("size", 4), "size")
def linear_tie(point, camera, mixing, seen, *, size):
    return point - mixing @ camera - seen


@pytest.mark.parametrize(
    "size, frozen, width", [(2, [0], 4), (11, [0, 4], 8), (2, [0], 16), (2, range(9), 1)]
)
def test_points_in_tiles_of_any_width_give_the_linear_solution(size, frozen, width, monkeypatch):
    """Each is seen by a few neighbouring cameras, some twice, and point 5 is held."""
    monkeypatch.setattr(tiles, "_time", lambda tiling, _: abs(tiling.width - width))
    monkeypatch.setitem(schur._ENTRIES_AT_ONCE, "cpu", 1000)
    point = torch.arange(70).repeat_interleave(torch.randint(1, 5, (70,)))
    camera = (point * 5 % 9 + torch.randint(3, point.shape)) % 9
    mixing, seen = torch.randn(len(point), size, 4), torch.randn(2, len(point), size)
    points, cameras = Variable(torch.zeros(70, size), frozen=[5]), torch.zeros(9, 4)
    cameras = Variable(cameras, frozen=[*frozen])
    term = Term(
        linear_tie, points[point], cameras[camera], mixing, seen.requires_grad_(), size=size
    )
    structure.structure_of.cache_clear()
    solution = solve([term])
    assert solution.iterations.max() < 5  # An inexact step would take many more.
    assert solution._problem.structure.system._tiling.width == width

    rows, J = torch.arange(len(point)), torch.zeros(len(point), size, 79, max(size, 4))
    J[rows, :, point, :size], J[rows, :, 70 + camera, :4] = torch.eye(size), -mixing
    J[:, :, [5, *(70 + k for k in frozen)]] = 0
    inverse = torch.linalg.pinv(J.flatten(2).flatten(0, 1))
    expected = (seen.flatten(1) @ inverse.T).unflatten(1, (79, -1))[:, :70, :size]
    torch.testing.assert_close(solution[points], expected)
    slopes = [torch.autograd.grad(x.sin().sum(), seen) for x in (solution[points], expected)]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("loss", [None, Cauchy(0.5)], ids=["plain", "robust"])
@pytest.mark.parametrize("distance, noise", [(1, 0.3), (1e6, 0)])
def test_small_problems_take_the_same_steps_in_their_own_kernels(loss, distance, noise):
    """Asking for progress selects the general loop. The batch is large enough to be compacted."""
    truth, landmarks = SE2.random(100, 1), torch.randn(8, 2)
    truth[..., :2, 2] *= distance
    seen = SE2.act(truth, landmarks) + noise * torch.randn(100, 8, 2)
    error = fuse(SE2, 2, 2)(lambda pose, landmark, seen: SE2.act(pose, landmark) - seen)
    pose = Variable(SE2.plus(truth, 0.3 * torch.randn(100, 1, 3)) if loss else SE2.identity(1), SE2)
    terms = [Term(error, pose[0], landmarks, seen, loss=loss)]
    small, general = solve(terms, 200), solve(terms, 200, progress=lambda *_: None)
    assert small.converged.all()
    assert general.converged.all()
    torch.testing.assert_close(small[pose], general[pose])
    assert (small.iterations == general.iterations).double().mean() > 0.8


def test_a_small_problem_of_several_variables_and_terms_has_true_gradients():
    product = fuse(1, 2, 1, 2)(lambda a, b, again, y: a * b * again.exp() - y)
    prior = fuse(2, 2)(lambda b, mean: b - mean)

    def layer(y, mean):
        a, b = Variable(torch.ones(1, 1)), Variable(torch.ones(1, 2))
        solution = solve([Term(prior, b[0], mean), Term(product, a[0], b[0], a[0], y)])
        assert solution.converged.all()
        return solution[a], solution[b], solution.cost

    inputs = [2 + 0.3 * torch.randn(2, 5, 2), 1 + torch.rand(2)]
    assert gradcheck(layer, [x.requires_grad_() for x in inputs])
