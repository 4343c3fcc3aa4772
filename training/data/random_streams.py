"""Random numbers that depend on a key alone, never on what was drawn before."""

import numpy as np
import torch

TRAINING, VALIDATION, TEST, SPLIT, LAYERS = range(5)


def generator(*key: int) -> torch.Generator:
    """An independent stream for each key."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
