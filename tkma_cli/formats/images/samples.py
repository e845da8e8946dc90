"""Between a file's interleaved samples and a picture's values and alpha."""

from typing import Any

import numpy as np

from tkma_cli.formats.images.picture import Picture


def full_scale(dtype: np.dtype) -> int | None:
    return None if dtype.kind == "f" else int(np.iinfo(dtype).max)


def mask_or_none(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None


def is_translucent(picture: Picture) -> bool:
    return picture.alpha is not None and bool((picture.alpha != (picture.white or 1)).any())


def is_grey_profile(icc: bytes) -> bool:
    return icc[16:20] == b"GRAY"


def from_frames(frames: np.ndarray, *, has_alpha: bool, **fields: Any) -> Picture:
    """A picture from an array of frames × rows × columns × samples, alpha last."""
    axes = "TYXS"
    if fields.get("animation") is None:
        frames, axes = frames[0], axes[1:]
    pixels, alpha = (frames[..., :-1], frames[..., -1:]) if has_alpha else (frames, None)
    if pixels.shape[-1] == 1:
        pixels, axes = pixels[..., 0], axes[:-1]
        alpha = None if alpha is None else alpha[..., 0]
    fields.setdefault("white", full_scale(pixels.dtype))
    missing = None if alpha is None else mask_or_none(alpha == 0)
    return Picture(pixels, axes, missing=missing, alpha=alpha, **fields)


def photograph_axes(picture: Picture) -> str:
    """The picture's axes. A bare array is taken for a photograph if it is shaped like one."""
    shape = picture.pixels.shape
    if picture.axes == "YXC" and shape[-1] == 3:
        return "YXS"
    if picture.axes:
        return picture.axes
    if len(shape) == 3 and shape[-1] in (1, 3, 4):
        return "YXS"
    return "Q" * (len(shape) - 2) + "YX"[-len(shape) :]


def as_frames(picture: Picture, values: np.ndarray | None = None) -> np.ndarray | None:
    """A view of the pixels, or of like values, as frames × rows × columns × samples.

    None if the picture has further pages or channels. Only an animation has several frames.
    """
    values = picture.pixels if values is None else values
    axes = photograph_axes(picture)
    wanted = "TYXS" if picture.animation else "YXS"
    order = [axes.index(letter) for letter in wanted if letter in axes]
    others = [axis for axis in range(len(axes)) if axis not in order]
    shape = [values.shape[axes.index(a)] if a in axes and a in wanted else 1 for a in "TYXS"]
    if any(values.shape[axis] > 1 for axis in others) or shape[-1] not in (1, 3, 4):
        return None
    return values.transpose(others + order).reshape(shape)


def interleave(picture: Picture, *, alpha: bool, white: float | None = None) -> np.ndarray:
    """Frames × rows × columns × samples, with any alpha last, scaled to `white` or the type's."""
    frames = as_frames(picture)
    assert frames is not None, "the output was checked"
    if alpha and picture.alpha is not None:
        frames = np.concatenate([frames, as_frames(picture, picture.alpha)], axis=-1)
    return rescale(frames, picture.white, white or full_scale(frames.dtype))


def with_alpha(picture: Picture) -> np.ndarray:
    """The pixels with alpha as their last sample. Grey gains an axis for it."""
    assert picture.alpha is not None
    if picture.alpha.shape == picture.pixels.shape:
        return np.stack([picture.pixels, picture.alpha], axis=-1)
    axis = np.flatnonzero(np.not_equal(picture.alpha.shape, picture.pixels.shape))[0]
    return np.concatenate([picture.pixels, picture.alpha], axis=axis)


def rescale(values: np.ndarray, white: float | None, new_white: float | None) -> np.ndarray:
    """Unsigned values on another full scale, so that they show the same."""
    if white is None or new_white is None or white == new_white:
        return values
    return np.rint(values * (new_white / white)).astype(values.dtype)


def grey_to_colour(frames: np.ndarray) -> np.ndarray:
    """Interleaved grey as RGB, with its alpha if it has one. Colour passes unchanged."""
    count = frames.shape[-1]
    return frames if count > 2 else frames[..., [0, 0, 0, 1][: count + 2]]


def step_off(
    values: np.ndarray, reserved: Any, original: np.ndarray, clash: np.ndarray
) -> np.ndarray:
    """Move valid values that came to equal a reserved one by the least step back where they were.

    Otherwise they would be read as missing or transparent.
    """
    if not clash.any():
        return values
    clash = np.broadcast_to(clash, values.shape)
    at, towards = np.broadcast_to(reserved, values.shape)[clash], original[clash]
    at = at.astype(values.dtype)
    moved = values.copy()
    if values.dtype.kind == "f":
        moved[clash] = np.nextafter(at, towards)
    else:
        moved[clash] = at + (towards > at) - (towards < at)
    return moved
