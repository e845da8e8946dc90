"""Whole commands: beside a scikit-image script, with μ in the wrong units, a volume, a folder."""

import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import skimage.io
import tifffile

from benchmarks import pictures
from benchmarks.harness import TKMA, Cost, Row, markdown_table, publish, run_command

FOLDER_SCRIPT = """
import pathlib, sys, numpy, PIL.Image, tkma_cli
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    noisy = numpy.asarray(PIL.Image.open(path))
    result = tkma_cli.denoise(noisy, *map(float, sys.argv[3:]), dtype="same")
    PIL.Image.fromarray(result.image).save(sys.argv[2])
"""
PEER_SCRIPT = """
import sys
from skimage import img_as_ubyte, io, restoration
image = io.imread(sys.argv[1])
colours = -1 if image.ndim == 3 else None
clean = restoration.denoise_tv_chambolle(image, weight=10 / 255, channel_axis=colours)
io.imsave(sys.argv[2], img_as_ubyte(clean.clip(0, 1)), check_contrast=False)
"""


def race_commands(commands: Mapping[str, Sequence[object]], rounds: int) -> dict[str, Cost]:
    """They take turns. Each gets its median time, and its highest peak of memory."""
    laps = [{name: run_command(line) for name, line in commands.items()} for _ in range(rounds)]
    return {
        name: Cost(
            median(lap[name].seconds for lap in laps), max(lap[name].peak_bytes for lap in laps), ""
        )
        for name in commands
    }


def command(source: Path, *options: object) -> list[object]:
    return [
        *TKMA,
        "denoise",
        source,
        "-o",
        source.with_stem(f"clean-{source.stem}"),
        "-q",
        *options,
    ]


def noisy_bytes(height: int, width: int, colour: bool = False) -> np.ndarray:
    return pictures.as_bytes(pictures.with_noise(pictures.photograph(height, width, colour), 15))


def beside_script(work: str, source: Path, pixels: np.ndarray, rounds: int) -> Row:
    skimage.io.imsave(source, pixels)
    ours = command(source, "--mu", 10, "--tv", "isotropic")
    script = [sys.executable, "-c", PEER_SCRIPT, source, source.with_stem("peer")]
    run_command(ours)
    costs = race_commands({"tkma": ours, "Script": script}, rounds)
    own, peer = costs.values()
    speed, memory = peer.seconds / own.seconds, own.peak_bytes / peer.peak_bytes
    return {
        "Work": work,
        **{name: f"{it.seconds:.2f} s, {it.peak_bytes / 1e6:.0f} MB" for name, it in costs.items()},
        "Ratio": f"**{speed:.1f}×**, {memory:.2f} of the memory",
    }


def wrong_units(folder: Path) -> Iterator[Row]:
    pixels = noisy_bytes(512, 512)
    cases = {
        "Floats from 0 to 1": ((pixels / 255).astype(np.float32), (0.04, 10, 20)),
        "8 bits": (pixels, (10, 1e5)),
    }
    for name, (values, weights) in cases.items():
        tifffile.imwrite(source := folder / "scaled.tif", values)
        costs = race_commands({f"{mu:g}": command(source, "--mu", mu) for mu in weights}, 5)
        fitting = costs[f"{weights[0]:g}"].seconds
        for mu, cost in costs.items():
            yield {
                "512² image": name,
                "`--mu`": mu,
                "Time": f"{cost.seconds:.2f} s",
                "Against the fitting μ": f"{cost.seconds / fitting:.1f}×",
            }


def volume(folder: Path) -> Iterator[Row]:
    values = np.rint(100 * pictures.with_noise(pictures.volume(400), 15) + 10_000)
    tifffile.imwrite(source := folder / "volume.tif", values.astype(np.uint16))
    size = source.stat().st_size
    for name, options in (("μ chosen", ()), ("`--mu 1000`", ("--mu", 1000))):
        tifffile.imwrite(corner := folder / "corner.tif", values[:90, :90, :90].astype(np.uint16))
        run_command(command(corner, "--axes", "ZYX", *options))  # Compiles the kernels.
        cost = run_command(command(source, "--axes", "ZYX", *options))
        yield {
            f"400³, 16 bits, {size / 1e6:.0f} MB": name,
            "Time": f"{cost.seconds:.1f} s",
            "Peak memory": f"{cost.peak_bytes / 1e6:,.0f} MB",
            "Against the file": f"{cost.peak_bytes / size:.1f}×",
        }


def many_files(folder: Path) -> Iterator[Row]:
    (scans := folder / "scans").mkdir()
    whole = noisy_bytes(2560, 5120).reshape(10, 256, 20, 256)
    for row, column in product(range(10), range(20)):
        path = scans / f"{row}-{column}.png"
        skimage.io.imsave(path, whole[row, :, column], check_contrast=False)
    for name, options in (("μ chosen", ()), ("`--mu 10`", ("--mu", 10))):
        in_turn = [sys.executable, "-c", FOLDER_SCRIPT, scans, folder / "one.png", *options[1:]]
        ours, slow = race_commands({"tkma": command(scans, *options), "slow": in_turn}, 1).values()
        yield {
            "200 PNG files of 256²": name,
            "Time": f"{ours.seconds:.1f} s",
            "Script: in turn, on NumPy": f"{slow.seconds:.1f} s",
            "Ratio": f"{slow.seconds / ours.seconds:.1f}×",
        }


def against_scripts(folder: Path) -> Iterator[Row]:
    photo = noisy_bytes(3000, 4000, colour=True)
    yield beside_script("12-megapixel RGB TIFF", folder / "photo.tif", photo, 1)
    small = pictures.as_bytes(pictures.with_noise(pictures.photograph(512, 512)[::2, ::2], 15))
    yield beside_script("256² PNG", folder / "small.png", small, 7)


def main() -> None:
    tables = {
        "wrong-units": wrong_units,
        "volume": volume,
        "folder": many_files,
        "denoising-commands": against_scripts,
    }
    for name, rows in tables.items():
        with tempfile.TemporaryDirectory() as folder:
            publish("benchmarks/denoising.md", name, markdown_table(list(rows(Path(folder)))))


if __name__ == "__main__":
    main()
