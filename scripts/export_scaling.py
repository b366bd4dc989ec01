"""Time and memory of `task=dataset` for some samples and for ten times as many.

Each run has a process of its own, and follows a small one there, which pays for the imports and
for compiling. It writes both formats into a temporary folder, and needs 3 GB of disk.
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

RECIPE = ["experiment=dataset_phi41", "steps=50", "task.estimate_errors=false"]
# Five full blocks of this recipe, since fewer samples than a block take less memory.
SAMPLES = 1280


def export(samples: int, folder: Path) -> tuple[float, float, float]:
    """The seconds, the processor's, and its share in joining the blocks into files."""
    from hydra.core.global_hydra import GlobalHydra

    from torchspde._app.main import main
    from torchspde.ml._export import Export

    assemble, joining = Export.assemble, []

    def timed(*arguments):
        begun = time.process_time()
        files = assemble(*arguments)
        joining.append(time.process_time() - begun)
        return files

    sys.argv = ["torchspde", *RECIPE, f"paths={samples}", f"output_dir={folder}"]
    Export.assemble, begun, used = timed, time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main()
    Export.assemble = assemble
    GlobalHydra.instance().clear()
    return time.perf_counter() - begun, time.process_time() - used, joining[0]


def measure(samples: int) -> tuple[float, ...]:
    with tempfile.TemporaryDirectory() as folder:
        export(16, Path(folder, "warm"))
        seconds = export(samples, Path(folder, "out"))
        size = sum(path.stat().st_size for path in Path(folder, "out", "data").rglob("*.*"))
    unit = 1 if sys.platform == "darwin" else 1024
    return *seconds, size / 1e6, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="?", type=int, default=SAMPLES, help="the smaller count")
    samples, rows = parser.parse_args().samples, []
    columns = ("samples", "seconds", "CPU seconds", "in joining", "files, MB", "memory, MB")
    print(("{:>12}" * 6).format(*columns))
    for count in (samples, 10 * samples):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append(row := pool.apply(measure, [count]))
        print(("{:12}" + "{:12.2f}" * 3 + "{:12.0f}" * 2).format(count, *row))
    ratios = [large / small for small, large in zip(*rows, strict=True)]
    print(("{:>12}" + "{:12.2f}" * 5).format("ratio", *ratios))
    sys.exit(ratios[0] > 11 or ratios[-1] > 1.1)
