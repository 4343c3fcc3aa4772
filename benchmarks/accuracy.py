"""The worst errors of exp and log against 90-digit arithmetic, beside the peers'."""

import torch
from torch import Tensor

from .libraries import LIBRARIES, OURS, TORCH_BACKEND
from .tables import describe_machine, markdown
from .worker import Worker

SAMPLES = 600
DTYPES = (torch.float32, torch.float64)


def exp_and_log(library: str, xi: Tensor, cotangent: Tensor, poses: Tensor) -> list[Tensor]:
    """For SE3: the top rows of exp, its gradient, and log."""
    group = LIBRARIES[library][0]("SE3")
    matrices = group.to_matrix(group.exp(group.tangent(xi.requires_grad_())))[:, :3]
    [gradient] = torch.autograd.grad(matrices, xi, cotangent[:, :3].to(xi))
    [logs] = group.unpack(group.log(group.from_matrix(poses)))
    return [x.detach() for x in (matrices, gradient, logs)]


def main() -> None:
    # Not at the top: the workers import this module, and Meta's must not see our package.
    import torchlie
    from tests.exact import truths
    from tests.helpers import eps_error
    from tests.table import GROUPS

    def cell(errors: list[float]) -> str:
        return " / ".join(f"{e:.1f}" if e < 100 else f"{e:.1e}" for e in errors)

    rows = []
    for library in (OURS, TORCH_BACKEND, "PyPose", "Kornia", "Meta"):
        process, errors = Worker(library), []
        for dtype in DTYPES:
            exp, log = truths(torchlie.SE3, dtype, SAMPLES).values()
            results = process(exp_and_log, library, exp.inputs, exp.cotangents, log.inputs)
            expected = (exp.values[:, :3], exp.gradients, log.values)
            errors.append(list(map(eps_error, results, expected)))
        rows.append([library, *(cell(list(pair)) for pair in zip(*errors, strict=True))])
    print(describe_machine(), "Epsilons, float32 / float64.\n")
    print(markdown(["SE3", "exp", "gradient of exp", "log"], rows), end="\n\n")

    rows = []
    for group in GROUPS:
        for backend in ("llvm", "torch"):
            errors = []
            for dtype in DTYPES:
                with torchlie.use_backend(backend):
                    found = truths(group, dtype, SAMPLES).items()
                    errors.append(
                        [e for op, truth in found for e in truth.errors(getattr(group, op))]
                    )
            rows.append(
                [
                    f"{group.__name__}, {backend}",
                    *(cell(list(p)) for p in zip(*errors, strict=True)),
                ]
            )
    print(markdown(["", "exp", "its gradient", "log", "its gradient"], rows))


if __name__ == "__main__":
    main()
