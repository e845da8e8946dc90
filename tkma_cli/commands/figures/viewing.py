"""From the values of any image, stack or volume to colours on a page."""

import numpy as np

from tkma_cli.commands.common.scene import Scene

# Missing values get a colour that no grey picture has.
_MISSING = (0.55, 0.75, 0.95)
# A stretched range leaves out this percentage of the values at each end, such as hot pixels.
_OUTLIERS = 0.1
_SAMPLED_SIDE = 512


class Viewer:
    """Shows the first frame and channel, and the middle slice, of arrays shaped like the scene's.

    A plane is (colours, rows, columns), in the file's units. All get the same black and white.
    """

    def __init__(self, scene: Scene, result: np.ndarray | None = None) -> None:
        """A `result` sets the range, since hot pixels in the input would leave all else black."""
        self._layout, self._colour_space = scene.layout, scene.picture.colour_space
        self.noisy = self.plane(scene.pixels)
        clean = thinned(self.noisy)
        if scene.reference is not None:
            clean = thinned(self.plane(scene.reference.pixels))
        elif result is not None:
            clean = np.where(np.isfinite(clean), thinned(self.plane(result)), np.nan)
        self._black, self._white = _choose_range(clean, scene.picture.white)

    @property
    def place(self) -> str:
        """Which part of a stack is shown. Empty for a single picture."""
        layout = self._layout
        frames = sum(1 for _ in layout.indices(0))
        channels, slices = layout.length("C"), layout.length("Z")
        parts = ("frame", 0, frames), ("channel", 0, channels), ("slice", slices // 2, slices)
        return ", ".join(f"{name} {at + 1} of {count}" for name, at, count in parts if count > 1)

    def plane(self, array: np.ndarray) -> np.ndarray:
        frame = self._layout.arrange(array[next(self._layout.indices(0))])
        return frame[:, frame.shape[1] // 2] if frame.ndim == 4 else frame

    def tones(self, plane: np.ndarray) -> np.ndarray:
        """Grey or RGB planes, with 0 for black and 1 for white, not clipped."""
        shares = (plane.astype(float) - self._black) / (self._white - self._black)
        if self._colour_space == "CMYK" and len(shares) == 4:
            return (1 - shares[:3]) * (1 - shares[3])
        # The first sample of Lab and of YCbCr is the brightness.
        return shares[:3] if len(shares) >= 3 and self._colour_space == "RGB" else shares[:1]


def paint(tones: np.ndarray) -> np.ndarray:
    """(rows, columns, 3) bytes."""
    known = np.isfinite(tones).all(axis=0)[..., None]
    colours = np.where(known, np.moveaxis(tones, 0, -1).clip(0, 1), _MISSING)
    return np.rint(255 * colours).astype(np.uint8)


def stride_for(plane: np.ndarray, side: int) -> int:
    return -(-max(plane.shape[1:]) // side)


def thinned(plane: np.ndarray, side: int = _SAMPLED_SIDE) -> np.ndarray:
    """Every so many pixels. Averaging them would hide the noise that is to be shown."""
    stride = stride_for(plane, side)
    return plane[:, ::stride, ::stride]


def _choose_range(sample: np.ndarray, white: float | None) -> tuple[float, float]:
    """The format's own range if the picture uses it, as 12 bits in a 16-bit file do not."""
    known = sample[np.isfinite(sample)].astype(float)
    if not known.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(known, [_OUTLIERS, 100 - _OUTLIERS]))
    if white and low >= 0 and (white <= 255 or high - low > white / 4):
        return 0.0, white
    if low == high:
        low, high = float(known.min()), float(known.max())
    room = 0 if low < high else abs(low) or 1
    return low - room, high + room
