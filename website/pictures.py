"""Redraws the gallery's pictures, by running each example that plots on its synthetic data."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from . import ROOT


def redraw(script: Path) -> None:
    """Run an example, and store its figure with a small palette to keep the repository light."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MPLBACKEND": "Agg"}
        subprocess.run([sys.executable, script], cwd=folder, env=environment, check=True)
        [figure] = Path(folder).glob("*.png")
        with Image.open(figure) as image:
            picture = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(ROOT / "docs/images/examples" / f"{script.stem}.png", optimize=True)


if __name__ == "__main__":
    for script in sorted(ROOT.glob("examples/*.py")):
        if ".savefig(" in script.read_text(encoding="utf-8"):
            redraw(script)
