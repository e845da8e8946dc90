"""Replacing hot pixels, and salt and pepper."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tkma_cli.denoising.noise.outliers import HALO, OutlierRule, fit_outliers
from tkma_cli.denoising.noise.sample import sample_tiles
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.workspace import Counts, TileTask, Workspace
from tkma_cli.runtime.messages import note


def replace_outliers(x: Stack, seed: int, workspace: Workspace) -> tuple[Stack, int]:
    """The image without its outliers, and their number."""
    rules = [fit_outliers(sample_tiles(x.frames(channel), seed)) for channel in x.channels]
    # An integer image keeps its type, to save memory. Only the replacements are rounded.
    out = workspace.allocate("without outliers", x, x.values.dtype)
    count = workspace.apply("finding outliers", partial(_replace, x, rules), out)["outliers"]
    note(f"Outliers replaced: {count:,}.")
    return (out if count else x), count


def _replace(x: Stack, rules: Sequence[OutlierRule], task: TileTask) -> tuple[np.ndarray, Counts]:
    values = task.read(x, HALO)
    replaced, is_outlier = rules[task.channel].replace(np.where(np.isinf(values), np.nan, values))
    counts = {"outliers": int(task.crop(is_outlier, HALO).sum())}
    return task.crop(np.where(is_outlier, replaced, values), HALO), counts
