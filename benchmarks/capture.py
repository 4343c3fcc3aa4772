"""Write rendered views of the box as a capture, with both kinds of pose file.

``python -m benchmarks.capture FOLDER``; then train on FOLDER/transforms.json or FOLDER/sparse/0.
"""

import argparse
from pathlib import Path

import torch
from PIL import Image

from torchlie import SE3, trajectory
from torchlie_training.data import rendering


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=50_000)
    arguments = parser.parse_args()
    folder, generator = arguments.folder, torch.Generator().manual_seed(0)
    for name in ("images", "sparse/0"):
        (folder / name).mkdir(parents=True)

    camera_T_box = rendering.random_poses(arguments.count, generator)
    names = [f"{row:06}.png" for row in range(arguments.count)]
    for name, pose in zip(names, camera_T_box, strict=True):
        [image] = rendering.render(pose[None], 64, generator)
        Image.fromarray(image.numpy()).save(folder / "images" / name, compress_level=1)
    cameras = SE3.inverse(SE3.project(camera_T_box.double()))
    paths = [f"images/{name}" for name in names]
    trajectory.write(
        folder / "transforms.json", trajectory.Trajectory(cameras, names=paths), "nerf"
    )
    model = folder / "sparse/0/images.bin"
    trajectory.write(model, trajectory.Trajectory(cameras, names=names), "colmap")


if __name__ == "__main__":
    main()
