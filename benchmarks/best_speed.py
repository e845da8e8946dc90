"""What --best costs: against BM3D and biharmonic inpainting, and as a command on large images."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.restoration import inpaint_biharmonic

from benchmarks import harness, pictures
from benchmarks.best_quality import PAGE, run_bm3d
from tkma_cli import denoise

SIGMA = 25
Row = dict[str, str]


def compare(work: str, peer: str, ours: float, theirs: float) -> Row:
    return {
        "Work": work,
        "tkma": f"{ours:.2f} s",
        "Peer": peer,
        "Peer's time": f"{theirs:.1f} s",
        "Ratio": f"{theirs / ours:.1f}×",
    }


def against_bm3d(side: int, colour: bool) -> Row:
    noisy = pictures.with_noise(pictures.photograph(side, side, colour), SIGMA)
    axis = -1 if colour else None
    # The median of three leaves out the first run's loading.
    ours = harness.race({"tkma": lambda: denoise(noisy, channel_axis=axis, best=True)}, 3)["tkma"]
    theirs = harness.seconds(lambda: run_bm3d(noisy, SIGMA))
    work = f"Denoise {side}×{side}, {'colour' if colour else 'grey'}"
    return compare(work, "`bm3d_rgb`" if colour else "`bm3d`", ours, theirs)


def against_biharmonic(side: int, colour: bool) -> Row:
    image, axis = pictures.photograph(side, side, colour), -1 if colour else None
    holes = np.random.default_rng(0).random((side, side)) < 0.5
    jobs = {
        "tkma": lambda: denoise(image, 0, channel_axis=axis, mask=holes, best=True),
        "peer": lambda: inpaint_biharmonic(image, holes, channel_axis=axis),
    }
    work = f"Fill half of {side}×{side}, {'colour' if colour else 'grey'}"
    return compare(work, "`inpaint_biharmonic`", *harness.race(jobs, 3).values())


def whole_command(height: int, width: int) -> Row:
    noisy = pictures.with_noise(pictures.photograph(height, width, colour=True), SIGMA)
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "noisy.tif"), Path(folder, "best.tif")
        Image.fromarray(pictures.as_bytes(noisy)).save(given)
        cost = harness.run_command([*harness.TKMA, "denoise", given, "--best", "-o", result])
    return {
        "Colour image": f"{width}×{height}",
        "Time": f"{cost.seconds:.1f} s",
        "For each megapixel": f"{cost.seconds / (height * width / 1e6):.2f} s",
        "Peak memory": f"{cost.peak_bytes / 1e6:.0f} MB",
    }


def main() -> None:
    rows = [against_bm3d(1024, colour) for colour in (False, True)]
    rows += [against_biharmonic(512, colour) for colour in (False, True)]
    harness.publish(PAGE, "best-speed", harness.markdown_table(rows))
    rows = [whole_command(1500, 2000), whole_command(3000, 4000)]
    harness.publish(PAGE, "best-command", harness.markdown_table(rows))


if __name__ == "__main__":
    main()
