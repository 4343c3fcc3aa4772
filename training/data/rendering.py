"""A textured box in front of a pinhole camera, and the ray cast that draws it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie import SE3, SO3, fuse

HALF_SIDES = (0.15, 0.11, 0.08)  # metres
_HALF_VIEW = 0.32  # This is tan(field of view / 2): a focal length of 100 at 64 pixels.
_CENTRES = ((-0.1, -0.1, 0.85), (0.1, 0.1, 1.15))
_NOISE = 0.1  # This is the range of the uniform noise, where white is 1.
_DRAWN_AT_ONCE = 2**18  # pixels


def to_image(camera_points: Tensor) -> Tensor:
    """Project points (..., 3) to image coordinates (..., 2) from -1 to 1, always finite."""
    return camera_points[..., :2] / (_HALF_VIEW * camera_points[..., 2:].clamp(min=0.1))


def grid(size: int, device: torch.device | None = None) -> Tensor:
    """Return the centres of size × size cells between -1 and 1, row by row, (size², 2)."""
    steps = (2 * torch.arange(size, device=device) + 1) / size - 1
    return torch.cartesian_prod(steps, steps).flip(1)


def _triangle_wave(x: Tensor) -> Tensor:
    """Evaluate a triangle wave of period 1, a cheap stand-in for a cosine."""
    return 4 * (x - x.floor() - 0.5).abs() - 1


def texture(point: Tensor, normal: Tensor) -> Tensor:
    """Return the box's colours (..., 3): tinted faces, with stripes that leave no symmetry."""
    tints = torch.tensor([[0.28, 0.1, -0.12], [-0.12, 0.28, 0.1], [0.1, -0.12, 0.28]])
    stripes = torch.tensor([[3.1, -1.3, 2.3], [1.7, 3.7, -1.5], [-1.1, 1.9, 4.1]])
    return (
        0.5
        + normal @ tints
        + 0.22 * _triangle_wave(point @ stripes + torch.tensor([0.2, 0.3, 0.75]))
    )


@fuse(SE3, (5, 3), 2, 3)
def _pixel(box_T_camera: Tensor, setting: Tensor, position: Tensor, noise: Tensor) -> Tensor:
    """Cast one ray, and return its colour from 0 to 255.

    ``setting`` holds the image's lighting and background as numbers in [0, 1], and ``noise`` holds
    numbers in [0, 255].
    """
    lamp, brightness, wall, contrast, pattern = setting
    box_R_camera, eye = SE3.rotation(box_T_camera), SE3.translation(box_T_camera)
    ray = box_R_camera @ pad(_HALF_VIEW * position, (0, 1), value=1.0)

    # In the slab method (Kay and Kajiya 1986), the ray is inside the box from its last entry into
    # one of three slabs to its first exit.
    facing, inverse_ray = torch.where(ray > 0, -1.0, 1.0), 1 / ray.abs().clamp(min=1e-9)
    entries = (facing * eye - torch.tensor(HALF_SIDES)) * inverse_ray
    exits = (facing * eye + torch.tensor(HALF_SIDES)) * inverse_ray
    depth = entries.amax()
    normal = torch.where(entries == depth, facing, 0)

    towards_lamp = box_R_camera @ (2 * lamp - torch.tensor([1.0, 1, 2]))
    diffuse = (0.2 + 0.3 * brightness[1]) * (normal @ towards_lamp).clamp(0, 1)
    box = (0.5 + 0.3 * brightness[0] + diffuse) * texture(eye + depth * ray, normal)
    phase = (2 * pattern - 1) @ pad(1.28 * position, (0, 1), value=1.0)
    background = 0.2 + 0.6 * wall + 0.4 * (contrast - 0.5) * _triangle_wave(phase)
    colour = torch.where(exits.amin() > depth.clamp(min=0), box, background)
    return (255 * colour + _NOISE * (noise - 127.5) + 0.5).clamp(0, 255)


def random_poses(count: int, generator: torch.Generator) -> Tensor:
    """Draw poses ``camera_T_box`` (count, 4, 4) in view, with uniformly random rotations."""
    low, high = torch.tensor(_CENTRES)
    centres = low.lerp(high, torch.rand(count, 3, generator=generator))
    return SE3.from_rotation_translation(SO3.random(count, generator=generator), centres)


def render(camera_T_box: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Render uint8 images (N, size, size, 3), each with its own light, background and noise.

    They are rendered on the poses' device. ``generator`` is a CPU generator.
    """
    device, count = camera_T_box.device, len(camera_T_box)
    seed = int(torch.randint(2**62, (), generator=generator))
    generator, positions = torch.Generator(device).manual_seed(seed), grid(size, device)
    settings = torch.rand(count, 1, 5, 3, generator=generator, device=device)
    box_T_camera = SE3.inverse(camera_T_box)[:, None]
    images = torch.empty(count, size * size, 3, dtype=torch.uint8, device=device)
    step = max(1, _DRAWN_AT_ONCE // size**2)
    for rows in (slice(start, start + step) for start in range(0, count, step)):
        noise = _random_bytes(images[rows].shape, generator)
        images[rows] = _pixel(box_T_camera[rows], settings[rows], positions, noise.float())
    return images.view(count, size, size, 3)


def _random_bytes(shape: torch.Size, generator: torch.Generator) -> Tensor:
    """Draw bytes eight at a time, since one draw for each would take as long as the ray cast."""
    words = torch.empty(shape.numel() // 8 + 1, dtype=torch.int64, device=generator.device)
    words.random_(-(2**63), None, generator=generator)
    return words.view(torch.uint8)[: shape.numel()].view(shape)
