"""Localise the images that a list names against the others of their capture, with OpenCV's SIFT.

Usage: python localize.py [capture test.txt], where capture has a transforms.json or a COLMAP model.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import cv2
import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torchlie import SE3, SO3, cameras, io, ransac, trajectory

MAP_IMAGES, NEIGHBOURS, FEATURES, MATCHES = 80, 4, 1000, 400
K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]).double()  # Pixels are mapped to it.


def made_up(count: int = 24) -> Iterator[tuple]:
    """Photograph a room that is painted with noise. Yield image, lens, world_T_camera, is_test."""
    paint = cv2.resize(255 * torch.rand(150, 150).numpy(), None, fx=6, fy=6).astype("uint8")
    grid = torch.cartesian_prod(torch.arange(1.0, 480, 2), torch.arange(1.0, 640, 2)).flip(1)
    for index, angle in enumerate(torch.linspace(-1, 1, count).double()):
        pose = SE3.exp(0.04 * torch.randn(6).double() + angle * torch.tensor([1.5, 0, 0, 0, 1, 0]))
        origin, rays = pose[:3, 3], cameras.unproject(grid, K) @ pose[:3, :3].T
        hits = origin + rays * ((3 * rays.sign() - origin) / rays).amin(1, keepdim=True)
        where = 450 + 70 * (hits[:, :2] + hits[:, 2:] * torch.tensor([0.3, 0.6])).float()
        image = cv2.remap(paint, where.view(240, 320, 2).numpy(), None, cv2.INTER_LINEAR)
        yield image, (640, K, None, "pinhole"), pose, index % 3 == 1


def read_lenses(source: Path) -> Iterator[tuple[str, tuple]]:
    """Yield each image's name and its lens: the image's width, K, the distortion and the model."""
    if source.is_dir():
        scene = io.read_colmap(source)
        for name, c in zip(scene.names, scene.camera_index, strict=True):
            model, size = ("fisheye", 4) if "FISHEYE" in scene.camera_models[c] else ("pinhole", 8)
            yield name, (scene.image_sizes[c, 0], scene.K[c], scene.distortion[c, :size], model)
        return
    shared = json.loads(source.read_bytes())
    for own in (shared | frame for frame in shared["frames"]):
        is_fisheye = own.get("is_fisheye") or own.get("camera_model") == "OPENCV_FISHEYE"
        model, keys = ("fisheye", "k1 k2 k3 k4") if is_fisheye else ("pinhole", "k1 k2 p1 p2 k3")
        matrix = K.new_tensor([[own["fl_x"], 0, own["cx"]], [0, own["fl_y"], own["cy"]], [0, 0, 1]])
        distortion = K.new_tensor([own.get(key, 0) for key in keys.split()])
        yield own["file_path"], (own["w"], matrix, distortion, model)


def capture(folder: Path, test_list: Path) -> Iterator[tuple]:
    """Yield the same as ``made_up`` for the test images, and for some others, evenly spaced."""
    source = next(folder.glob("transforms.json"), folder)
    listed, lenses = trajectory.read(source), dict(read_lenses(source))
    tests = {Path(line.strip()).name for line in test_list.read_text("utf-8-sig").splitlines()}
    is_test = [bool({Path(name).name, Path(name).stem} & tests) for name in listed.names]
    if not any(is_test) or all(is_test):
        sys.exit(f"{test_list} must name some of the images of {source}, but not all")
    for row, name in enumerate(listed.names):
        if is_test[row] or row % max(1, is_test.count(False) // MAP_IMAGES) == 0:
            file = folder / name if (folder / name).exists() else folder / "images" / name
            image = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION)
            if image is None:
                sys.exit(f"cannot read the image {file}")
            yield image, lenses[name], listed.poses[row], is_test[row]


def features(image: cv2.typing.MatLike, width: int, *camera: object) -> tuple[Tensor, Tensor]:
    """Return pixels (N, 2) without distortion, and RootSIFT descriptors (N, 128)."""
    sift = cv2.SIFT_create(FEATURES, contrastThreshold=0.02, enable_precise_upscale=True)
    keypoints, found = sift.detectAndCompute(image, None)
    # OpenCV's origin is the centre of a pixel, and a capture's is its corner.
    pixels = K.new_tensor([point.pt for point in keypoints]).view(-1, 2) + 0.5
    rays = cameras.unproject(pixels * width / image.shape[1], *camera)
    descriptors = torch.from_numpy(found) if keypoints else torch.zeros(0, 128)
    return cameras.project(rays, K), (descriptors / descriptors.sum(1, keepdim=True)).sqrt()


def build_map(views: list[tuple[Tensor, Tensor]], poses: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Triangulate each image's features from its neighbours. Yield points and descriptors."""
    apart = torch.cdist(poses[:, :3, 3], poses[:, :3, 3])
    apart = apart / apart.median() + torch.cdist(poses[:, :3, 2], poses[:, :3, 2])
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
        yield found[is_good], descriptors[is_good]


torch.manual_seed(0)
source = capture(*map(Path, sys.argv[1:])) if sys.argv[1:] else made_up()
rows = [(features(image, *lens), pose, is_test) for image, lens, pose, is_test in source]
known = [(view, pose) for view, pose, is_test in rows if not is_test and len(view[0]) > 1]
poses = torch.stack([pose for _, pose in known])
points, described = map(torch.cat, zip(*build_map([view for view, _ in known], poses), strict=True))
if not len(points):
    sys.exit("no feature is seen alike by three of the posed images, so there is no map")

truth = torch.stack([pose for _, pose, is_test in rows if is_test])
matches = K.new_full((len(truth), MATCHES, 5), torch.nan)
for row, (pixels, descriptors) in enumerate(view for view, _, is_test in rows if is_test):
    similarity, nearest = (descriptors @ described.T).max(1)
    best = similarity.argsort(descending=True)[:MATCHES]
    matches[row, : len(best)] = torch.cat([points[nearest[best]], pixels[best]], 1)
found = ransac.absolute_pose(matches[..., :3], matches[..., 3:], K, threshold=4.0)

estimate = SE3.inverse(found.pose)
angles = SO3.minus(estimate[:, :3, :3], truth[:, :3, :3]).norm(dim=1).rad2deg()
offsets = (estimate - truth)[:, :3, 3].norm(dim=1)
angles, offsets = (error.where(found.success, torch.inf) for error in (angles, offsets))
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
