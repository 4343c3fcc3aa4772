"""Find where photographs were taken, from others whose poses are known, without training.

Usage: python localize.py [capture test.txt]

The capture is a folder of images with a transforms.json or a COLMAP model. The images that test.txt
names, one to a line, are localised against the others. It needs OpenCV, for SIFT.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import cv2
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchlie import SE3, SO3, cameras, ransac, trajectory
from torchlie.io.intrinsics import Intrinsics, read_intrinsics
from torchlie.io.trajectory_reader import file_in

MAP_IMAGES, NEIGHBOURS, FEATURES, MATCHES = 80, 4, 1000, 400
K = torch.tensor([[500.0, 0, 0], [0, 500, 0], [0, 0, 1]]).double()  # All pixels are mapped to it.
View = tuple[np.ndarray, Intrinsics, Tensor, bool]  # The last two are world_T_camera and is_test.


def made_up(count: int = 24) -> Iterator[View]:
    """Photograph the walls of a room, which are painted with noise."""
    paint = cv2.resize(torch.rand(150, 150).numpy(), None, fx=6, fy=6)
    matrix = np.array([[250.0, 0, 160], [0, 250, 120], [0, 0, 1]])
    lens = Intrinsics(matrix, np.zeros(4), "pinhole", (320, 240))
    grid = torch.cartesian_prod(torch.arange(240), torch.arange(320)).flip(1) + 0.5
    rays = cameras.unproject(grid.double(), torch.from_numpy(lens.K))
    for index, angle in enumerate(torch.linspace(-1, 1, count)):
        twist = angle * torch.tensor([1.5, 0, 0, 0, 1, 0]) + 0.04 * torch.randn(6)
        pose = SE3.exp(twist.double())
        origin, directions = pose[:3, 3], rays @ pose[:3, :3].T
        depths = ((3 * directions.sign() - origin) / directions).amin(1, keepdim=True)
        hits = origin + depths * directions
        where = (450 + 70 * (hits[:, :2] + hits[:, 2:] * torch.tensor([0.3, 0.6]))).float()
        image = cv2.remap(paint, where.view(240, 320, 2).numpy(), None, cv2.INTER_LINEAR)
        yield (255 * image).astype(np.uint8), lens, pose, index % 3 == 1


def capture(folder: Path, test_list: Path) -> Iterator[View]:
    """Read the test images, and some of the others, evenly spaced."""

    def image(name: str) -> np.ndarray:
        files = (folder / at / (name + end) for at in ("", "images") for end in ("", ".png"))
        file = next(filter(Path.is_file, files), None) or sys.exit(f"{folder} has no image {name}")
        return cv2.imread(str(file), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION)

    file = file_in(folder, "nerf" if (folder / "transforms.json").exists() else None)
    listed, lenses = trajectory.read(file), read_intrinsics(file, lambda n: image(n).shape[::-1])
    tests = {Path(line.strip()).name for line in test_list.read_text("utf-8-sig").splitlines()}
    is_test = [bool({Path(name).name, Path(name).stem} & tests) for name in listed.names]
    if not any(is_test) or all(is_test) or {*listed.names} - {*lenses}:
        sys.exit(f"{test_list} must name some images of {file}, and all need intrinsics")
    step = max(1, is_test.count(False) // MAP_IMAGES)
    for row, name in enumerate(listed.names):
        if is_test[row] or row % step == 0:
            yield image(name), lenses[name], listed.poses[row], is_test[row]


def features(image: np.ndarray, lens: Intrinsics) -> tuple[Tensor, Tensor]:
    """Return pixels (N, 2) without distortion, and RootSIFT descriptors (N, 128)."""
    sift = cv2.SIFT_create(FEATURES, contrastThreshold=0.02, enable_precise_upscale=True)
    keypoints, found = sift.detectAndCompute(image, None)
    # OpenCV's origin is the centre of a pixel, and the intrinsics' is its corner.
    pixels = np.array([point.pt for point in keypoints]).reshape(-1, 2) + 0.5
    pixels = pixels * lens.size / image.shape[::-1]
    rays = cameras.unproject(*map(torch.from_numpy, (pixels, lens.K, lens.distortion)), lens.model)
    descriptors = torch.from_numpy(found) if keypoints else torch.zeros(0, 128)
    return cameras.project(rays, K), (descriptors / descriptors.sum(1, keepdim=True)).sqrt()


def build_map(views: list[tuple[Tensor, Tensor]], poses: Tensor) -> tuple[Tensor, Tensor]:
    """Triangulate each image's features from its neighbours. Return points and descriptors."""
    apart = torch.cdist(poses[:, :3, 3], poses[:, :3, 3])
    apart = apart / apart.median() + torch.cdist(poses[:, :3, 2], poses[:, :3, 2])
    points, described = [], []
    for (_, descriptors), group in zip(views, apart.argsort(1)[:, : NEIGHBOURS + 1], strict=True):
        tracks = []
        for pixels, others in (views[index] for index in group):  # The first is the image itself.
            distances, nearest = torch.cdist(descriptors, others).topk(2, largest=False)
            is_clear = distances[:, :1] < 0.8 * distances[:, 1:]  # This is Lowe's ratio test.
            tracks.append(pixels[nearest[:, 0]].where(is_clear, torch.nan))
        tracks, camera_T_world = torch.stack(tracks, 1), SE3.inverse(poses[group])
        found = cameras.triangulate(tracks, camera_T_world, K)
        errors = (cameras.project(SE3.act(camera_T_world, found[:, None]), K) - tracks).norm(dim=2)
        is_good = ((errors < 2).sum(1) >= 3) & ~(errors > 2).any(1)
        points.append(found[is_good])
        described.append(descriptors[is_good])
    if not any(map(len, points)):
        sys.exit("no feature is seen alike by three of the posed images, so there is no map")
    return torch.cat(points), torch.cat(described)


torch.manual_seed(0)
if len(sys.argv) not in (1, 3):
    sys.exit(__doc__)
source = capture(*map(Path, sys.argv[1:])) if sys.argv[1:] else made_up()
rows = [(features(image, lens), pose, is_test) for image, lens, pose, is_test in source]
known = [(view, pose) for view, pose, is_test in rows if not is_test and len(view[0]) > 1]
poses = torch.stack([pose for _, pose in known])
points, described = build_map([view for view, _ in known], poses)

matches = []
for pixels, descriptors in (view for view, _, is_test in rows if is_test):
    similarity, nearest = (descriptors @ described.T).max(1)
    best = similarity.argsort(descending=True)[:MATCHES]
    matches.append(torch.cat([points[nearest[best]], pixels[best]], 1))
matched = pad_sequence(matches, batch_first=True, padding_value=torch.nan)
found = ransac.absolute_pose(matched[..., :3], matched[..., 3:], K, threshold=4.0)

truth = torch.stack([pose for _, pose, is_test in rows if is_test])
estimate = SE3.inverse(found.pose)
angles = SO3.minus(estimate[:, :3, :3], truth[:, :3, :3]).norm(dim=1).rad2deg()
offsets = (estimate - truth)[:, :3, 3].norm(dim=1)
angles, offsets = (error.where(found.success, torch.inf) for error in (angles, offsets))
print(f"The map has {len(points):,} points, from {len(known)} images")
print(f"{found.success.sum()} of {len(truth)} localised; {(angles > 2).sum()} fail or are 2° off")
print(f"Median error: {angles.median():.3f}°, and {offsets.median():.3g} in the capture's unit")

# The view is along the direction in which the cameras spread least.
plane = torch.linalg.svd(poses[:, :3, 3] - poses[:, :3, 3].mean(0), full_matrices=False).Vh[:2].T
reach = (points - points.median(0).values).norm(dim=1)
figure, axis = plt.subplots(figsize=(7, 5), layout="constrained")
axis.plot(*(points[reach <= reach.quantile(0.95)] @ plane).T, ".", ms=1, c="0.6", label="points")
axis.plot(*(poses[:, :3, 3] @ plane).T, "s", ms=4, label="posed images")
axis.plot(*(truth[:, :3, 3] @ plane).T, "o", ms=8, mfc="none", label="new images, true")
axis.plot(*(estimate[found.success, :3, 3] @ plane).T, "+", label="new images, found")
axis.set(title="The map and the cameras", aspect="equal")
axis.legend()
figure.savefig("localize.png")
