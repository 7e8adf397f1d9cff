"""A cloud that only the sharp image shows."""

import numpy as np
import pytest

from tests.support import corner_aligned, landsat, make_pair, psnr
from unips.errors import InputWarning

DISTANCE = np.hypot(*(np.indices((256, 256)) - 80))


def under_cloud(sharp):
    opacity = ((60 - DISTANCE) / 20).clip(0, 1)
    return (sharp + opacity * (1.5 * sharp.max() - sharp)).astype(np.float32)


@pytest.mark.parametrize("sharp_bands", [1, 3])
@pytest.mark.parametrize("options", [{}, {"fast": True, "tile": 64}], ids=str)
def test_clear_ground_loses_nothing_and_the_rest_is_the_ms(sharpener, sharp_bands, options):
    pan, ms, truth = make_pair(256, 256)
    sharp, clear, covered = pan if sharp_bands == 1 else truth[:3] + pan, DISTANCE > 85, DISTANCE < 40
    with pytest.warns(InputWarning, match=r"the PAN shows a cloud that the MS lacks, over about [12]\d%"):
        fused = sharpener(under_cloud(sharp), ms, **options)
    best = psnr(sharpener(sharp, ms, **options)[:, clear], truth[:, clear])
    assert psnr(fused[:, clear], truth[:, clear]) > best - 0.5
    np.testing.assert_allclose(fused[:, covered], corner_aligned(pan, ms).upsample(ms)[:, covered], rtol=0.02)


@pytest.mark.parametrize("bands", ["1,2,3,4,5,6,7", "2,3,4", "5", "6,7"])
def test_real_clouds_in_both_images_and_light_that_the_bands_miss_are_not_taken_for_one(sharpener, recwarn, bands):
    sharpener(landsat()[0][:, 1:641, 1:641], landsat()[1][:, :320, :320], bands=bands, statistics="window", fast=True)
    assert not [warning for warning in recwarn if "shows a cloud" in str(warning.message)]
