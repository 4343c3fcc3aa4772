"""Random numbers that depend on a key alone, never on what was drawn before."""

import numpy as np
import torch

TRAINING, VALIDATION, TEST, SPLIT, LAYERS = range(5)


def generator(*key: int) -> torch.Generator:
    """Return a CPU generator whose stream is independent of that of any other key."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
