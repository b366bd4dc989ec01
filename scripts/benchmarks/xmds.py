"""`reaction_diffusion` in XMDS2, which generates and compiles C++."""

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np

# With one iteration, SI is Euler's method in the interaction picture: XMDS2's cheapest step.
_SCRIPT = """<simulation xmds-version="2">
  <name>peer</name>
  <features><auto_vectorise/><fftw plan="measure"/></features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions>
      <dimension name="x" lattice="{modes}" domain="(0, 1)" transform="dst"/>
    </transverse_dimensions>
  </geometry>
  <driver name="multi-path" paths="{paths}"/>
  <noise_vector name="white" kind="wiener" type="real" method="dsfmt" initial_basis="kx">
    <components>xi</components>
  </noise_vector>
  <computed_vector name="coloured" type="real">
    <components>w</components>
    <evaluation>
      <dependencies basis="kx">white</dependencies>
      <![CDATA[ w = xi * M_PI / kx; ]]>
    </evaluation>
  </computed_vector>
  <vector name="main" type="real">
    <components>u</components>
    <initialisation><![CDATA[ u = 0; ]]></initialisation>
  </vector>
  <sequence>
    <integrate algorithm="SI" iterations="1" interval="1" steps="{steps}">
      <samples>1</samples>
      <operators>
        <operator kind="ip" constant="yes" type="real">
          <operator_names>L</operator_names>
          <![CDATA[ L = -0.01 * kx * kx; ]]>
        </operator>
        <integration_vectors>main</integration_vectors>
        <dependencies>coloured</dependencies>
        <![CDATA[ du_dt = L[u] + 1 - u + (1 - u) / (1 + u * u) * w; ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="x(0)" initial_sample="no">
      <moments>mass energy</moments>
      <dependencies>main</dependencies>
      <![CDATA[ mass = u; energy = u * u; ]]>
    </sampling_group>
  </output>
</simulation>
"""


def is_installed() -> bool:
    return shutil.which("xmds2") is not None


def solver(folder: Path, modes: int, steps: int, paths: int) -> Callable[[], np.ndarray]:
    """Two processes take half of the paths each. The first call compiles.

    A call gives the mean of ∫u and of ∫u², and below them their standard errors.
    """
    halves = [folder / "first", folder / "second"]

    def solve() -> np.ndarray:
        import h5py

        if not (folder / "peer").exists():
            script = _SCRIPT.format(modes=modes, steps=steps, paths=paths // 2)
            (folder / "peer.xmds").write_text(script)
            subprocess.run(["xmds2", "peer.xmds"], cwd=folder, check=True, capture_output=True)
            for half in halves:
                half.mkdir()
        runs = [subprocess.Popen(folder / "peer", cwd=h, stdout=subprocess.DEVNULL) for h in halves]
        if any([run.wait() for run in runs]):  # noqa: C419
            raise SystemExit("XMDS2's program failed.")
        found = []
        for half in halves:
            with h5py.File(half / "peer.h5") as file:
                names = [[f"1/{k}_{m}" for m in ("mass", "energy")] for k in ("mean", "stderr")]
                found.append([[file[name][()].item() for name in row] for row in names])
        return np.mean(found, axis=0) / [[1], [2**0.5]]

    return solve


def require_agreement(theirs: np.ndarray, coefficients: np.ndarray) -> None:
    """Within five standard errors of the difference."""
    i = np.arange(1, coefficients.shape[1] + 1)
    masses = coefficients @ (2**0.5 * (1 - (-1) ** i) / (np.pi * i))
    ours = np.array([masses.mean(), (coefficients**2).sum(1).mean()])
    if (abs(ours - theirs[0]) > 5 * 2**0.5 * theirs[1]).any():
        raise SystemExit(f"XMDS2 finds the means {theirs[0]}, and torchspde {ours}.")
