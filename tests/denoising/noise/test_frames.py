import numpy as np
import pytest
from skimage import data

from tkma_cli.denoising.noise.frames import frame_levels

PHOTO = data.camera()[None, 30:158, 140:268]


def stack(sigmas):
    random = np.random.default_rng(0)
    return [random.normal(PHOTO, sigma) for sigma in sigmas]


def test_frames_that_differ_get_their_own_levels():
    assert frame_levels(stack([6, 60, 60, 30, 60])) == pytest.approx([0.1, 1, 1, 0.5, 1], rel=0.1)


def test_like_frames_and_blank_ones_share_one_level():
    assert frame_levels([*stack([10, 12, 15]), 0 * PHOTO]).tolist() == [1, 1, 1, 1]
