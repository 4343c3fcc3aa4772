"""What a `Reconstruction` keeps of its files, and which of its rows each part belongs to.

Between reading and writing, a user may filter, reorder, move or add anything. So rows are
recognised by their content: an image by its pixels or its name, a point by its pixels or its
position, and a camera by its images. A row's index counts only if nothing speaks against it.
"""

from typing import NamedTuple

import numpy as np

from ...optim.runs import ranges
from .rigs import Rigs

NEW = -1  # A row that was not in the files has this in place of its index there.
_MAX_TWINS = 8  # SIFT gives a keypoint for each orientation, so a few may share a pixel.
_NowAndThen = tuple[np.ndarray, np.ndarray]  # These are a reconstruction's and its files'.


class Content(NamedTuple):
    """The fields of a reconstruction by which its rows are recognised."""

    names: list[str]
    camera_count: int
    camera_index: np.ndarray
    points: np.ndarray
    observations: np.ndarray
    pixels: np.ndarray


class Extras(NamedTuple):
    """A model as it was read. Rows are those of ``content``.

    Attributes:
        content: The reconstruction's fields at that time.
        camera_ids: The cameras' ids, (C,).
        image_sizes: The cameras' widths and heights, (C, 2).
        image_ids: The images' ids, (I,).
        point_ids: The points' ids, (P,).
        colours: The points' colours, (P, 3).
        keypoints: The pixels of every image's keypoints in turn, matched or not, (N, 2).
        starts: Where each image's keypoints start, and then N, (I + 1,).
        observed: Each observation's row of ``keypoints``, (M,).
        rigs: The rigs and frames, or None for a model without them.
    """

    content: Content
    camera_ids: np.ndarray
    image_sizes: np.ndarray
    image_ids: np.ndarray
    point_ids: np.ndarray
    colours: np.ndarray
    keypoints: np.ndarray
    starts: np.ndarray
    observed: np.ndarray
    rigs: Rigs | None

    @classmethod
    def empty(cls) -> "Extras":
        """Stand in for the files of a reconstruction that was made from tensors."""
        none, pixels = np.zeros(0, np.int64), np.zeros((0, 2))
        pairs, colours, starts = none.reshape(0, 2), np.zeros((0, 3), np.uint8), np.zeros(1, int)
        content = Content([], 0, none, np.zeros((0, 3)), pairs, pixels)
        return cls(content, none, pairs, none, none, colours, pixels, starts, none, None)


class Origins(NamedTuple):
    """For each camera, image and point its row in `Extras`, and each observation's keypoint."""

    cameras: np.ndarray
    images: np.ndarray
    points: np.ndarray
    keypoints: np.ndarray


def find_origins(now: Content, extras: Extras) -> Origins:
    """Find where in the files each row came from. No two rows get the same origin."""
    then = extras.content
    is_unchanged = (
        now.names == then.names
        and np.array_equal(now.observations, then.observations)
        and np.array_equal(now.pixels, then.pixels)
        and len(now.points) == len(then.points)
        and np.bincount(now.observations[:, 1], minlength=len(now.points)).all()
    )
    if is_unchanged:  # This shortcut serves bundle adjustment.
        images, points = np.arange(len(now.names)), np.arange(len(now.points))
        keypoints = extras.observed
    else:
        images = _image_origins(now, then)
        image = images[now.observations[:, 0]]
        points = _point_origins(now, then, image)
        keypoints = _keypoint_origins(image, points[now.observations[:, 1]], now.pixels, extras)
    known = np.flatnonzero(images != NEW)
    votes = now.camera_index[known], then.camera_index[images[known]]
    # A camera needs no majority, since it may have taken over the images of others.
    cameras = _elect(*votes, np.zeros(now.camera_count), np.zeros(then.camera_count))
    return Origins(_or_same_index(cameras, then.camera_count), images, points, keypoints)


def _image_origins(now: Content, then: Content) -> np.ndarray:
    """Pixels count before names, since renumbered images may take each other's names."""
    labels = np.unique(np.array([*now.names, *then.names], object), return_inverse=True)[1]
    names, old_names = np.split(labels[:, None], [len(now.names)])
    pixels = _bits(now.pixels), _bits(then.pixels)
    return _recognise((now.observations[:, 0], then.observations[:, 0]), pixels, (names, old_names))


def _point_origins(now: Content, then: Content, image: np.ndarray) -> np.ndarray:
    """``image`` is each observation's image, as a row of ``then``."""
    point, (old_image, old_point) = now.observations[:, 1], then.observations.T
    pixels = np.c_[image, _bits(now.pixels)][image != NEW], np.c_[old_image, _bits(then.pixels)]
    # Positions are compared in full, since float32 cannot tell points apart on a map.
    positions = now.points.view(np.int64), then.points.view(np.int64)
    origins = _recognise((point[image != NEW], old_point), pixels, positions)
    is_open = origins[point] == NEW
    has_old_tracks = (_pair(np.c_[image, point][is_open], then.observations) != NEW).all()
    return _or_same_index(origins, len(then.points)) if has_old_tracks else origins


def _recognise(owners: _NowAndThen, pixels: _NowAndThen, labels: _NowAndThen) -> np.ndarray:
    """Find the origins of images or points, by a vote among their observations.

    ``owners`` has each observation's image or point, and ``pixels`` its key. ``labels`` has each
    image's name or each point's position, which has one vote, and decides where the vote does not.
    """
    voters = [np.bincount(x, minlength=len(y)) for x, y in zip(owners, labels, strict=True)]
    rows, old_rows = _join(*pixels)
    labelled, old_labelled = _join(*labels)
    votes = np.r_[owners[0][rows], labelled], np.r_[owners[1][old_rows], old_labelled]
    origins = _elect(*votes, *voters)
    _pair_the_rest(origins, *labels)
    return origins


def _keypoint_origins(
    image: np.ndarray, point: np.ndarray, pixels: np.ndarray, extras: Extras
) -> np.ndarray:
    """Find each observation's keypoint, from its image and point as rows of ``extras``."""
    old_image = np.arange(len(extras.image_ids)).repeat(np.diff(extras.starts))
    old_point = np.full(len(old_image), NEW - 1)  # An unmatched keypoint must equal no point.
    old_point[extras.observed] = extras.content.observations[:, 1]
    keys = np.c_[image, point, _bits(pixels)]
    old_keys = np.c_[old_image, old_point, _bits(extras.keypoints)]
    origins = np.append(extras.observed, NEW)[_pair(keys, old_keys[extras.observed])]
    _pair_the_rest(origins, keys[:, [0, 2]], old_keys[:, [0, 2]])  # It was matched anew.
    _pair_the_rest(origins, keys[:, :2], old_keys[:, :2])  # It was moved.
    return origins


def _bits(pixels: np.ndarray) -> np.ndarray:
    """Return one integer (N, 1) for each pixel, which a cast to float32 does not change."""
    return np.ascontiguousarray(pixels, np.float32).view(np.int64)


def _or_same_index(origins: np.ndarray, old_count: int) -> np.ndarray:
    """Let every row be the one that it was, if none is known to have moved, come or gone."""
    same = np.arange(len(origins))
    is_in_place = len(origins) == old_count and ((origins == NEW) | (origins == same)).all()
    return same if is_in_place else origins


def _equal_runs(keys: np.ndarray, old_keys: np.ndarray) -> tuple[np.ndarray, ...]:
    """Sort two tables of integers together, so that equal rows form a run with the old ones first.

    Return that order, and for each row of ``keys`` its run's start, the number of old rows in
    the run, and the number of equal rows before it in ``keys``.
    """
    both = np.concatenate([old_keys, keys])
    order = np.lexsort(both.T)
    ordered, is_old = both[order], order < len(old_keys)
    is_start = np.ones(len(both), bool)
    is_start[1:] = (ordered[1:] != ordered[:-1]).any(1)
    run, place = is_start.cumsum() - 1, np.empty_like(order)
    place[order] = np.arange(len(both))
    place = place[len(old_keys) :]
    start = np.flatnonzero(is_start)[run[place]]
    old_count = np.bincount(run[is_old], minlength=len(both))[run[place]]
    return order, start, old_count, place - start - old_count


def _pair(keys: np.ndarray, old_keys: np.ndarray) -> np.ndarray:
    """Give each row of ``keys`` an equal row of ``old_keys``. Repeats are paired in order."""
    order, start, old_count, rank = _equal_runs(keys, old_keys)
    return np.where(rank < old_count, order[start + rank], NEW)


def _pair_the_rest(origins: np.ndarray, keys: np.ndarray, old_keys: np.ndarray) -> None:
    """Fill in ``origins`` by pairing the rows that have none with the old rows that are free."""
    if (is_open := origins == NEW).any():
        is_free = np.ones(len(old_keys), bool)
        is_free[origins[~is_open]] = False
        found = _pair(keys[is_open], old_keys[is_free])
        origins[is_open] = np.append(np.flatnonzero(is_free), NEW)[found]


def _join(keys: np.ndarray, old_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the pairs of equal rows. A key that very many old rows have says nothing."""
    order, start, old_count, _ = _equal_runs(keys, old_keys)
    old_count[old_count > _MAX_TWINS] = 0
    return np.arange(len(keys)).repeat(old_count), order[ranges(start, old_count)]


def _elect(
    rows: np.ndarray, old_rows: np.ndarray, voters: np.ndarray, old_voters: np.ndarray
) -> np.ndarray:
    """Give each row the old row that most votes pair it with, each at most once.

    A row needs the votes of over half of its ``voters``. Of equal candidates it takes the one with
    its own index, if the number of rows is as it was. Otherwise it takes the one that had the
    fewest voters, since a point's whole track may be a part of its twin's.
    """
    origins, size = np.full(len(voters), NEW), max(len(old_voters), 1)
    pairs, votes = np.unique(rows * size + old_rows, return_counts=True)
    rows, old_rows = np.divmod(pairs, size)
    is_in_place = (rows == old_rows) & (len(voters) == len(old_voters))
    order = np.lexsort([old_voters[old_rows], ~is_in_place, -votes])
    order = order[2 * votes[order] > voters[rows[order]]]
    rows, old_rows = rows[order], old_rows[order]
    while len(rows):  # Each round settles the pairs that are the best for both their sides.
        first, old_first = (np.unique(x, return_index=True)[1] for x in (rows, old_rows))
        best = np.intersect1d(first, old_first)
        origins[rows[best]] = old_rows[best]
        is_open = (origins[rows] == NEW) & ~np.isin(old_rows, old_rows[best])
        rows, old_rows = rows[is_open], old_rows[is_open]
    return origins
