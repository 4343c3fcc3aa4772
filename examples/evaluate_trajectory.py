"""Print and plot the errors of an estimated trajectory against a reference."""

import argparse
from pathlib import Path

from torchlie import trajectory

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("reference", type=Path, help="a TUM, KITTI or EuRoC file")
parser.add_argument("estimate", type=Path, help="another")
parser.add_argument("--align", choices=["se3", "sim3", "none"], default="se3")
parser.add_argument("--output", type=Path, default="trajectory.png")
arguments = parser.parse_args()
align = None if arguments.align == "none" else arguments.align

try:
    reference, estimate = map(trajectory.read, (arguments.reference, arguments.estimate))
    absolute = trajectory.absolute_error(reference, estimate, align)
    print(f"Absolute error (alignment {arguments.align}, scale {absolute.scale:.6f})\n{absolute}")
    print(f"\nRelative error\n{trajectory.relative_error(reference, estimate)}")
    labels = (arguments.reference.name, arguments.estimate.name)
    trajectory.plot(reference, estimate, align, labels=labels, path=arguments.output)
except (OSError, ValueError) as error:
    parser.exit(2, f"error: {error}\n")
print(f"\nWrote {arguments.output}")
