"""A 16-bit volume under --memory 1GB: peak memory, rate and disk traffic.

    python -m benchmarks.larger_than_memory [--gigabytes 2] [--folder DIR]

The folder needs 16 times the volume's size free. The traffic is counted on Linux only.
"""

import argparse
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import zarr

from benchmarks import harness
from tkma_cli.runtime.memory import format_bytes

MEMORY = "1GB"
CHUNK = 128
# The volume that is solved in memory has this share of the voxels.
IN_MEMORY_SHARE = 1 / 8


@dataclass(frozen=True)
class Measured:
    """Times and traffic are per voxel."""

    side: int
    peak_bytes: int
    command_seconds: float
    solving_seconds: float
    read_bytes: float
    written_bytes: float
    evaluations: int


def make_volume(path: Path, side: int) -> None:
    """Bright blobs on a sloping background, with shot noise, as a microscope would give."""
    volume = zarr.create_array(
        path, shape=(side,) * 3, chunks=(CHUNK,) * 3, dtype="uint16", dimension_names=tuple("zyx")
    )
    random = np.random.default_rng(0)
    for top, left in np.ndindex(*volume.cdata_shape[:2]):
        box = np.s_[top * CHUNK : (top + 1) * CHUNK, left * CHUNK : (left + 1) * CHUNK, :]
        line = np.arange(side, dtype=np.float32)
        z, y, x = np.ix_(*(line[part] for part in box))
        blobs = np.sin(z / 11) + np.sin(y / 17 + np.cos(z / 29)) + np.sin(x / 13 + np.cos(y / 23))
        clean = 800 + x / 4 + 1500 * (blobs > 1)
        noise = random.standard_normal(clean.shape, np.float32)
        volume[box] = np.rint(clean + 3 * np.sqrt(clean) * noise).clip(0).astype(np.uint16)


def _traffic() -> np.ndarray:
    """Bytes through read and write calls, those of ended child processes included."""
    if not psutil.LINUX:
        return np.full(2, np.nan)
    counters = psutil.Process().io_counters()
    return np.array([counters.read_chars, counters.write_chars])


def measure(folder: Path, voxels: float, *options: str) -> Measured:
    side = round(voxels ** (1 / 3))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        make_volume(volume := Path(scratch, "volume.zarr"), side)
        before = _traffic()
        cost = harness.run_command([*harness.TKMA, "denoise", volume, "--report", "-", *options])
        read, written = (_traffic() - before) / side**3
    report = json.loads(cost.stdout)
    seconds = (cost.seconds / side**3, report["seconds"] / side**3)
    return Measured(side, cost.peak_bytes, *seconds, read, written, report["evaluations"])


def comparison(blocks: Measured, whole: Measured) -> str:
    rows = [
        {
            "Run": name,
            "Volume": f"{run.side}³, {format_bytes(2 * run.side**3)}",
            "Peak memory": format_bytes(run.peak_bytes),
            "Evaluations": run.evaluations,
            "Solving, ns a voxel": f"{run.solving_seconds * 1e9:.0f}",
            "Whole command, ns a voxel": f"{run.command_seconds * 1e9:.0f}",
            "Bytes read a voxel": f"{run.read_bytes:.1f}",
            "Bytes written a voxel": f"{run.written_bytes:.1f}",
        }
        for name, run in (("In memory", whole), (f"`--memory {MEMORY}`", blocks))
    ]
    solving = whole.solving_seconds / blocks.solving_seconds
    command = whole.command_seconds / blocks.command_seconds
    return (
        f"{harness.markdown_table(rows)}\n\nIn blocks, solving runs at {solving:.2f} of the "
        f"in-memory rate per voxel, and the whole command at {command:.2f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2.0, help="the volume's size")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()))
    arguments = parser.parse_args()
    voxels = arguments.gigabytes * 1e9 / 2
    measure(arguments.folder, 2**21, "--quiet")  # Compiles the kernels, if they are not yet.
    whole = measure(arguments.folder, voxels * IN_MEMORY_SHARE)
    blocks = measure(arguments.folder, voxels, "--memory", MEMORY)
    harness.publish("benchmarks/denoising.md", "larger-than-memory", comparison(blocks, whole))


if __name__ == "__main__":
    main()
