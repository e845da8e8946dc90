"""The passes that refine a signal, a plane or a volume.

The constants were chosen for PSNR against a count of operations, on other images than those that
`benchmarks/best_quality.py` reports.
"""

from dataclasses import dataclass, replace

from tkma_cli.denoising.patches.geometry import Grouping
from tkma_cli.denoising.patches.passes import Shrinkage


@dataclass(frozen=True)
class Pass:
    """Patches are matched in x + `noise_in_match`·(y − x), for the estimate x and the noisy y."""

    shrinkage: Shrinkage
    noise_in_match: float
    grouping: Grouping


# A blind pass finds what the guide has lost. The others refine it, with ever less noise fed back.
_FILTERS = (
    (Shrinkage(1.2, flat_below=0.76, slopes=(1.9, 1.5)), 0.6),
    (Shrinkage(1.1, guide_share=0.6), 0.35),
    (Shrinkage(1.2, feedback=0.35, guide_share=0.6), 0.18),
    (Shrinkage(1.0, feedback=0.3, guide_share=0.4), 0.0),
)

# Each is a patch, a step, radii and a size.
_GREY = (
    Grouping((6, 6), 7, (24, 16), 48),
    Grouping((8, 8), 10, (20, 24), 40, chequered=True),
    Grouping((6, 6), 7, (10, 8), 32, chequered=True),
    Grouping((6, 6), 7, (22, 16), 32, chequered=True),
)
_COLOUR = (
    Grouping((6, 6), 8, (20, 16), 48),
    Grouping((6, 6), 8, (16, 16), 32, chequered=True),
    Grouping((4, 4), 7, (16, 16), 48, chequered=True, joint=True),
    Grouping((4, 4), 6, (10, 16), 32, chequered=True, joint=True),
)
_SIGNAL = (Grouping((16,), 8, (64,), 32),) * 4
_VOLUME = (
    Grouping((3, 4, 4), 5, (4, 4, 8), 64),
    *(Grouping((3, 4, 4), 5, (4, 4, 8), 64, chequered=True),) * 3,
)
# A joint patch of more colours would make too large a matrix.
_MOST_JOINT_COLOURS = 4
_CORRELATED_SIZE = 64


def choose_passes(colours: int, axes: int, is_correlated: bool) -> list[Pass]:
    plane = _COLOUR if 1 < colours <= _MOST_JOINT_COLOURS else _GREY
    groupings = (_SIGNAL, plane, _VOLUME)[axes - 1]
    passes = []
    for (shrinkage, noise_in_match), grouping in zip(_FILTERS, groupings, strict=True):
        if is_correlated:
            # Patches that overlap then share more noise, and a noisy group's mean keeps it.
            shrinkage = replace(shrinkage, guide_share=1.0)
            grouping = replace(grouping, size=max(grouping.size, _CORRELATED_SIZE))
        passes.append(Pass(shrinkage, noise_in_match, grouping))
    return passes
