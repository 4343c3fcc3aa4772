"""Three poses, and their rows in each format."""

import torch

from torchlie import SE3
from torchlie.trajectory import read

from .. import oracles

F64 = torch.float64
STAMPS = [1403636580838555648, 1403636580843555328, 1403636581000000000]
POSITIONS = ["1.5 -2.25 3.0", "1.75 -2.0 3.5", "2.0 -1e-3 4.0"]
QUATERNIONS = ["0.5 0.1 0.7 0.5", "0.6 0.0 0.8 0.0", "0.0 0.28 0.0 0.96"]  # x, y, z, w


def numbers(rows):
    return torch.tensor([[float(x) for x in row.split()] for row in rows], dtype=F64)


POSES = oracles.join(oracles.scipy_matrix("from_quat", numbers(QUATERNIONS)), numbers(POSITIONS))
_PARTS = list(zip(map(str, STAMPS), POSITIONS, QUATERNIONS, strict=True))
ROWS = {
    "tum": [f"{t[:10]}.{t[10:]} {p} {q}" for t, p, q in _PARTS],
    "euroc": [f"{t} {p} {q.split()[3]} {q.rsplit(' ', 1)[0]}" + " 0.5" * 9 for t, p, q in _PARTS],
    "kitti": [" ".join(f"{x:.6e}" for x in pose[:3].flatten()) for pose in POSES],
}
TUM = ROWS["tum"]


def load(tmp_path, content, *format, **options):
    path = tmp_path / "poses.txt"
    text = "\n".join(content) if isinstance(content, list) else content
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(path, *format, **options)


def assert_is_the_sample(result, has_stamps=True):
    assert result.timestamps_ns.tolist() == STAMPS if has_stamps else result.timestamps_ns is None
    torch.testing.assert_close(result.poses, POSES, rtol=0, atol=1e-6)
    SE3.validate(result.poses, tolerance=1e-14)
