"""The passes that refine a signal, a plane or a volume. Their constants were chosen by PSNR."""

from dataclasses import dataclass, replace

from tkma_cli.denoising.patches.geometry import Grouping
from tkma_cli.denoising.patches.passes import Shrinkage


@dataclass(frozen=True)
class Pass:
    """With x the estimate so far and y the noisy image, it filters z = x + `feedback`·(y − x).

    Patches are matched in x + `noise_in_match`·(z − x). A blind pass, one that sharpens its filter,
    takes the covariances from z, and any other from x.
    """

    grouping: Grouping
    shrinkage: Shrinkage
    noise_in_match: float
    feedback: float = 1.0


_NEAR = (16, 16)
_GREY = (
    Pass(Grouping((6, 6), 7, _NEAR, 64), Shrinkage(1.2, 3, flat_below=0.88), 0.6),
    Pass(Grouping((8, 8), 10, _NEAR, 48), Shrinkage(1.1, guide_share=0.8), 0.2),
    Pass(Grouping((6, 6), 6, _NEAR, 48), Shrinkage(1.2, guide_share=0.6), 0.5, feedback=0.35),
    Pass(Grouping((6, 6), 6, _NEAR, 32), Shrinkage(0.8, guide_share=0.4), 0.0, feedback=0.25),
)


def _regrouped(*groupings: Grouping) -> tuple[Pass, ...]:
    return tuple(replace(each, grouping=new) for each, new in zip(_GREY, groupings, strict=True))


_COLOUR = _regrouped(
    Grouping((6, 6), 8, _NEAR, 64),
    Grouping((6, 6), 8, _NEAR, 64),
    Grouping((4, 4), 5, _NEAR, 64, joint=True),
    Grouping((4, 4), 5, _NEAR, 32, joint=True),
)
_SIGNAL = _regrouped(*[Grouping((16,), 8, (64,), 32)] * 4)
_VOLUME = _regrouped(*[Grouping((3, 4, 4), 6, (3, 4, 8), 64)] * 4)


def choose_passes(colours: int, axes: int) -> tuple[Pass, ...]:
    return (_SIGNAL, _COLOUR if 1 < colours <= 4 else _GREY, _VOLUME)[axes - 1]
