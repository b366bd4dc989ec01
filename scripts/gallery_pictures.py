"""Draw the pictures of docs/gallery.md anew: all of them, or those that are named.

Each is a figure that `torchspde experiment=NAME` leaves, in 256 colours or fewer.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml
from PIL import Image

ROOT = Path(__file__).parents[1]
MOST_BYTES = 80_000
# On a line these show curves at a few times. The others show all of space and time.
CURVES = ("kpz", "two_layer_rod")


def figure_of(name: str) -> str:
    """The file name of the figure that shows this entry."""
    keys = yaml.safe_load((ROOT / "conf" / "problem" / f"{name}.yaml").read_text("utf-8"))
    is_line = not isinstance(keys.get("boundary"), list) and not isinstance(
        keys.get("domain"), dict
    )
    return "space_time.png" if is_line and name not in CURVES else "snapshots.png"


def draw(name: str) -> None:
    """Run the entry's first path, which is the same however many there are."""
    with tempfile.TemporaryDirectory() as folder:
        options = [f"experiment={name}", "paths=1", "task.estimate_errors=false"]
        command = [sys.executable, "-m", "torchspde", *options, f"output_dir={folder}/out"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        picture = Image.open(Path(folder, "out", "figures", figure_of(name))).convert("RGB")
    path = ROOT / "docs" / "images" / f"{name}.png"
    for colours in (256, 128, 64):
        picture.quantize(colours, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
        if path.stat().st_size < MOST_BYTES:
            break
    print(f"{path.name}: {path.stat().st_size:,} bytes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    for name in parser.parse_args().names or re.findall(r"^## `(\w+)`", gallery, re.MULTILINE):
        draw(name)


if __name__ == "__main__":
    main()
