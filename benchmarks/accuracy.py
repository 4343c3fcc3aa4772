"""The worst errors of exp and log against 90-digit arithmetic, beside the peers'."""

import torch

from . import worker
from .libraries import OURS, TORCH_BACKEND
from .tables import describe_machine, markdown

SAMPLES = 600
DTYPES = (torch.float32, torch.float64)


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
        process, errors = worker.Worker(library), []
        for dtype in DTYPES:
            exp, log = truths(torchlie.SE3, dtype, SAMPLES).values()
            results = process(worker.exp_and_log, exp.inputs, exp.cotangents, log.inputs)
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
