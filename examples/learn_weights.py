"""Learn which matches to trust, through RANSAC and from a pose loss alone.

Usage: python learn_weights.py [first.npz second.npz]

A file is a scene of B images: points (B, N, 3), pixels (B, N, 2) and Lowe's ratio (B, N), all
padded with NaN, K (B, 3, 3) and camera_T_world (B, 4, 4). Each trains a network for the other.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn

from torchlie import SE3, cameras, ransac
from torchlie.nn import GeodesicLoss

Scene = dict[str, Tensor]
MAX_SAMPLES, THRESHOLD, EPOCHS = 16, 4.0, 20
SEEDS = 5 if sys.argv[1:] else 2
TRAINING_THRESHOLD = 64.0  # Only inliers get a gradient, so training lets wrong matches in.
angle = GeodesicLoss(translation_weight=0, reduction="none")


def made_up(images: int = 36, count: int = 200) -> Scene:
    """Match most pixels to the wrong point. Their ratios tend to be higher."""
    K = torch.tensor([[1200.0, 0, 800], [0, 1200, 800], [0, 0, 1]]).expand(images, 3, 3)
    points, poses = torch.rand(images, count, 3) * torch.tensor([2, 2, 0.5]), SE3.random(images)
    seen = points + torch.tensor([-1, -1, 1.5])
    pixels = cameras.project(seen, K[0]) + torch.randn(images, count, 2)
    is_wrong = torch.rand(images, count) < 0.75
    seen = seen.where(~is_wrong[..., None], seen.roll(1, 1))
    ratio = 1 - torch.rand(images, count) * torch.where(is_wrong, 0.3, 0.4)
    points = SE3.act(SE3.inverse(poses)[:, None], seen)
    return {"points": points, "pixels": pixels, "ratio": ratio, "K": K, "camera_T_world": poses}


def describe(points: Tensor, pixels: Tensor, ratio: Tensor) -> Tensor:
    """Return features (N, 6) of one image's matches, which need no pose."""
    distances = torch.stack([(x[:, None] - x).norm(dim=2) for x in (points, pixels)])
    is_shared = distances == 0
    best_of_point = ratio.where(is_shared[0], 1).amin(1)
    features = [ratio, ratio - best_of_point, *is_shared.sum(2).clamp(min=1).log()]
    # Right matches that are neighbours in the image tend to be neighbours in space too.
    distances = distances.nan_to_num(torch.inf).masked_fill(is_shared.any(0), torch.inf)
    for radius in distances.topk(32, largest=False).values[..., [7, 31], None].unbind(2):
        features.append((distances <= radius).all(0).sum(1).log1p())
    features = torch.stack(features, 1)
    usable = features[ratio.isfinite()]
    return ((features - usable.mean(0)) / (usable.std(0) + 1e-6)).nan_to_num(0)


def locate(scene: Scene, weights: Tensor, threshold: float, samples: int) -> tuple[Tensor, Tensor]:
    """Return each image's rotation error in degrees, and whether RANSAC believes its pose."""
    matches = scene["points"], scene["pixels"], scene["K"]
    found = ransac.absolute_pose(*matches, threshold, weights=weights, max_samples=samples)
    return angle(found.pose, scene["camera_T_world"]).rad2deg(), found.success


def train(scene: Scene) -> nn.Module:
    network = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten())
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(EPOCHS):
        for some in torch.randperm(len(scene["K"])).split(12):
            batch = {key: value[some] for key, value in scene.items()}
            # Dropping half of the matches keeps the network from fitting the noise of a few images.
            weights = nn.functional.dropout(network(batch["features"]).softmax(1), 0.5)
            errors, _ = locate(batch, weights, TRAINING_THRESHOLD, 256)
            optimiser.zero_grad()
            (errors + 0.01).log().mean().backward()  # The log keeps a bad pose from dominating.
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
    return network.requires_grad_(False)


def evaluate(scene: Scene, weights: Tensor) -> Tensor:
    """Return the errors (SEEDS, B), which are 180° where RANSAC reports no success."""
    runs = [locate(scene, weights.nan_to_num(0), THRESHOLD, MAX_SAMPLES) for _ in range(SEEDS)]
    return torch.stack([errors.where(success, 180) for errors, success in runs])


def candidates(scene: Scene, network: nn.Module) -> dict[str, dict[str, Tensor]]:
    """Return each method's weights, in the forms among which the training scene chooses."""
    ratio, logits = scene["ratio"], network(scene["features"])
    return {
        "uniform": {"1": torch.ones_like(ratio)},
        "Lowe's ratio": {f"(1 - ratio)^{p}": (1.001 - ratio) ** p for p in (1, 2, 4, 6, 8)}
        | {f"ratio^-{p}": ratio.clamp(min=0.1) ** -p for p in (4, 8, 16)}
        | {f"ratio < {bound}": (ratio < bound).float() for bound in (0.7, 0.8, 0.9)},
        "learned": {f"output^{p}": (p * logits).softmax(1) for p in (1, 2, 4)},
    }


torch.manual_seed(0)
scenes = {
    Path(file).stem: {key: torch.from_numpy(x).float() for key, x in np.load(file).items()}
    for file in sys.argv[1:]
} or {"scene A": made_up(), "scene B": made_up()}
if len(scenes) != 2:
    sys.exit(__doc__)
for scene in scenes.values():
    scene["features"] = torch.stack(
        [*map(describe, scene["points"], scene["pixels"], scene["ratio"])]
    )

figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
failures = {}
for source, target, axes in zip(scenes, reversed(scenes), panels, strict=True):
    print(
        f"{source} to {target}, {MAX_SAMPLES} samples; mean ± deviation over {SEEDS} RANSAC seeds"
    )
    network = train(scenes[source])
    on_source, on_target = (candidates(scenes[name], network) for name in (source, target))
    for method, forms in on_source.items():
        form = min(forms, key=lambda x: (evaluate(scenes[source], forms[x]) > 2).sum())
        errors = evaluate(scenes[target], on_target[method][form])
        failed = failures[target, method] = 100 * (errors > 2).float().mean(1)
        summary = (
            f"{failed.mean():4.1f} ± {failed.std():3.1f}% failed, median {errors.median():.3f}°"
        )
        print(f"  {method:13}{form:15}{summary}")
        axes.plot(
            errors.flatten().sort().values, torch.linspace(0, 100, errors.numel()), label=method
        )
    axes.set_title(f"trained on {source}, tested on {target}", parse_math=False)
    axes.set(xscale="log", xlim=(0.01, 10), xlabel="rotation error, °")
panels[0].set(ylabel=f"% of poses within it, after {MAX_SAMPLES} samples")
panels[0].legend()
figure.savefig("learned_weights.png")
