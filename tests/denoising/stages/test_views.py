import numpy as np
import pytest

from tkma_cli.denoising.axes import Layout
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.stages.views import Mask, join_mosaic, split_mosaic
from tkma_cli.runtime.boxes import whole


def test_a_mosaic_of_odd_size_splits_and_joins(random):
    values = random.normal(size=(2, 7, 9))
    mosaic = Stack(values, Layout("TYX", values.shape), (1, 1))
    planes = split_mosaic(mosaic)
    second = planes.frame(0, 1)[:, :, :]
    np.testing.assert_array_equal(second[2, :3], values[1, 1::2, ::2])
    assert np.isnan(second[2, 3]).all()
    box = np.s_[1:2, 1:6, 3:9]
    np.testing.assert_array_equal(join_mosaic(planes, mosaic.layout).values[box], values[box])


@pytest.mark.parametrize(
    ("shape", "expanded"),
    [((4, 5), (1, 1, 4, 5, 1)), ((6, 4, 5), (1, 6, 4, 5, 1)), ((2, 6, 4, 5), (2, 6, 4, 5, 1))],
)
def test_a_mask_serves_the_axes_that_it_lacks(shape, expanded):
    layout = Layout("TZYXS", (2, 6, 4, 5, 3))
    assert Mask.fit(np.ones(shape, bool), layout)[whole(layout.shape)].shape == expanded
