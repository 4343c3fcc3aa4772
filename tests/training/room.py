"""Photographs of a textured room, drawn with NumPy and OpenCV's lens models alone."""

import json
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

HALF_SIDES = np.array([2.0, 1.2, 2.5])
LENSES = {
    "plain": {"fl_x": 110.0, "fl_y": 110.0, "cx": 64.0, "cy": 48.0, "w": 128, "h": 96},
    "barrel": {
        **{"fl_x": 135.0, "fl_y": 130.0, "cx": 83.0, "cy": 43.0, "w": 160, "h": 90},
        **{"k1": -0.2, "k2": 0.05, "p1": 0.01, "p2": -0.01, "camera_model": "OPENCV"},
    },
    "fisheye": {
        **{"fl_x": 100.0, "fl_y": 100.0, "cx": 50.0, "cy": 66.0, "w": 101, "h": 135},
        **{"k1": 0.1, "k2": -0.02, "k3": 0.0, "k4": 0.0, "camera_model": "OPENCV_FISHEYE"},
    },
}


def rays(lens, pixels):
    """Unit rays of pixels (..., 2), with the image's corner at (0, 0)."""
    K = np.array([[lens["fl_x"], 0, lens["cx"]], [0, lens["fl_y"], lens["cy"]], [0, 0, 1]])
    is_fisheye = lens.get("camera_model") == "OPENCV_FISHEYE"
    names = ("k1", "k2", "k3", "k4") if is_fisheye else ("k1", "k2", "p1", "p2")
    undistort = cv2.fisheye.undistortPoints if is_fisheye else cv2.undistortPoints
    flat = undistort(pixels.reshape(-1, 1, 2), K, np.array([lens.get(n, 0.0) for n in names]))
    points = np.concatenate([flat.reshape(pixels.shape), np.ones_like(pixels[..., :1])], -1)
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def distances(origin, directions):
    """How far the walls are along unit rays (..., 3) in the world."""
    return ((np.copysign(HALF_SIDES, directions) - origin) / directions).min(-1)


def wallpaper(seed):
    """A function from points (..., 3) to colours, with both coarse and fine detail."""
    noise = np.random.default_rng(seed).normal(size=(3, 64, 64, 64))
    layers = (gaussian_filter(noise, (0, blur, blur, blur)) for blur in (0.8, 3))
    volume = 128 + sum(35 * layer / layer.std() for layer in layers)

    def colours(points):
        places = np.moveaxis(32 + 12 * points, -1, 0)
        return np.stack([map_coordinates(each, places, order=1) for each in volume], -1)

    return colours


def walk(count, seed=0):
    """Poses ``world_T_camera`` near the room's middle that look towards one corner."""
    random = np.random.default_rng(seed)
    poses = np.tile(np.eye(4), (count, 1, 1))
    turns = [0.0, 0.5, 0.0] + random.uniform(-1, 1, (count, 3)) * [0.15, 0.3, 0.1]
    poses[:, :3, :3] = Rotation.from_rotvec(turns).as_matrix()
    poses[:, :3, 3] = random.uniform(-0.5, 0.5, (count, 3))
    return poses


def pixel_centres(width, height):
    return np.stack(np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5), -1)


def write_room(folder, poses, lenses=("plain",), colours=None, unit=1.0, origin=0.0):
    """Write a capture whose images take turns with ``lenses``, and return the poses in it."""
    colours, frames, written = colours or wallpaper(0), [], poses.copy()
    written[:, :3, 3] = origin + unit * poses[:, :3, 3]
    Path(folder, "images").mkdir(parents=True)
    for row, pose in enumerate(poses):
        lens = LENSES[lenses[row % len(lenses)]]
        directions = rays(lens, pixel_centres(lens["w"], lens["h"])) @ pose[:3, :3].T
        points = pose[:3, 3] + distances(pose[:3, 3], directions)[..., None] * directions
        image = Image.fromarray(colours(points).round().clip(0, 255).astype(np.uint8))
        image.save(Path(folder, f"images/{row}.png"), compress_level=1)
        matrix = (written[row] @ np.diag([1, -1, -1, 1])).tolist()
        frames.append({"file_path": f"images/{row}.png", "transform_matrix": matrix, **lens})
    Path(folder, "transforms.json").write_text(json.dumps({"frames": frames}))
    return written
