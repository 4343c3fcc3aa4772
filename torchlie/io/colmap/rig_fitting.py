"""Making a model's rigs and frames give the poses that its images now have.

A `Reconstruction` moves each image freely, but COLMAP takes poses from rigs and frames. So a camera
stays in its rig only if it is still rigidly attached to it. Otherwise it gets a rig of its own.
"""

from collections import defaultdict
from collections.abc import Collection
from itertools import count

from ...groups import SE3
from .images import Image
from .rigs import CAMERA, IDENTITY, Frame, Rig, Rigs, differ, from_matrices, to_matrices


def fit_rigs(
    old: Rigs, images: list[Image], camera_ids: Collection[int], tolerance: float
) -> tuple[Rigs, list[int]]:
    """Return rigs and frames for these images, and the ids of the cameras that left their rigs.

    ``tolerance`` is the relative error in a pose that counts as rounding.
    """
    rigs = _with_cameras(old.rigs, camera_ids)
    by_id = {image.id: image for image in images}
    camera_of = {image.id: image.camera for image in images}
    frames = _with_images(old.frames, rigs, camera_of)
    frames = _moved_with_images(frames, rigs, by_id)
    loose = _recalibrate(Rigs(rigs, frames), by_id, tolerance)
    for rig, camera in loose:
        del rigs[rig][CAMERA, camera]
    frames = _with_images(frames, rigs, camera_of)

    # Each image that is left gets a frame of its own, in a rig that has a pose for its camera.
    rig_ids, frame_ids = count(max(old.rigs, default=0) + 1), count(max(old.frames, default=0) + 1)
    rig_of = {s: number for number, rig in rigs.items() for s in rig if rig[s] is not None}
    framed, added = Rigs(rigs, frames).by_image(), {}
    for image in (image for image in images if image.id not in framed):
        if (sensor := (CAMERA, image.camera)) not in rig_of:
            rig_of[sensor] = next(rig_ids)
            rigs[rig_of[sensor]] = {sensor: IDENTITY}
        added[next(frame_ids)] = Frame(rig_of[sensor], IDENTITY, [(sensor, image.id)])
    frames |= _moved_with_images(added, rigs, by_id)
    return Rigs(rigs, frames), sorted({camera for _, camera in loose})


def _with_cameras(rigs: dict[int, Rig], camera_ids: Collection[int]) -> dict[int, Rig]:
    """Copy the rigs without the cameras that are gone. A rig goes with its reference sensor."""
    kept = {}
    for number, rig in rigs.items():
        sensors = [sensor for sensor in rig if sensor[0] != CAMERA or sensor[1] in camera_ids]
        if sensors[:1] == [*rig][:1]:
            kept[number] = {sensor: rig[sensor] for sensor in sensors}
    return kept


def _with_images(
    frames: dict[int, Frame], rigs: dict[int, Rig], camera_of: dict[int, int]
) -> dict[int, Frame]:
    """Keep the images that still have their camera in their rig, and the frames that have any."""
    kept = {}
    for number, frame in frames.items():
        data = [
            ((kind, sensor), datum)
            for (kind, sensor), datum in frame.data
            if kind != CAMERA
            or (camera_of.get(datum) == sensor and (kind, sensor) in rigs.get(frame.rig, {}))
        ]
        if any(kind == CAMERA for (kind, _), _ in data):
            kept[number] = frame._replace(data=data)
    return kept


def _moved_with_images(
    frames: dict[int, Frame], rigs: dict[int, Rig], images: dict[int, Image]
) -> dict[int, Frame]:
    """Move each frame with the image of the camera that comes first in its rig."""
    camera_T_rig, camera_T_world = [], []
    for frame in frames.values():
        image_of = dict(frame.data)
        sensor = next(s for s in rigs[frame.rig] if s[0] == CAMERA and s in image_of)
        camera_T_rig.append(rigs[frame.rig][sensor])
        camera_T_world.append(images[image_of[sensor]].pose)
    poses = from_matrices(SE3.between(to_matrices(camera_T_rig), to_matrices(camera_T_world)))
    moved = zip(frames.items(), poses.tolist(), strict=True)
    return {number: frame._replace(rig_T_world=pose) for (number, frame), pose in moved}


def _recalibrate(model: Rigs, images: dict[int, Image], tolerance: float) -> list[tuple[int, int]]:
    """Update each camera's pose in its rig. List the rigs and cameras that no one pose fits."""
    exposures = defaultdict(list)
    for image, (frame, camera) in model.by_image().items():
        if (CAMERA, camera) != next(iter(model.rigs[frame.rig])):
            exposures[frame.rig, camera].append((images[image].pose, frame.rig_T_world))
    loose = []
    for (number, camera), pairs in exposures.items():
        rig = model.rigs[number]
        camera_T_world, rig_T_world = map(to_matrices, zip(*pairs, strict=True))
        stored = to_matrices([rig[CAMERA, camera]])
        if not differ(SE3.compose(stored, rig_T_world), camera_T_world, tolerance).any():
            continue
        camera_T_rig = SE3.compose(camera_T_world[0], SE3.inverse(rig_T_world[0]))
        if differ(SE3.compose(camera_T_rig, rig_T_world), camera_T_world, tolerance).any():
            loose.append((number, camera))
        else:
            rig[CAMERA, camera] = from_matrices(camera_T_rig).tolist()
    return loose
