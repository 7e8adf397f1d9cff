"""What version 2 of the network's inputs promises, whatever the weights."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import corner_aligned, make_pair
from unips.fusion.inputs.injection import Injection
from unips.fusion.inputs.network_inputs import network_inputs
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Sample, fit_radiometry


def inputs_of(pan, ms, changed_pan, changed_ms):
    """The inputs for the changed pair, under the statistics of the first."""
    grids = corner_aligned(pan, ms)
    radiometry = fit_radiometry([Sample(ms, grids.downsample(pan), np.ones(ms.shape[1:], bool))])
    injection = Injection.of(changed_ms, changed_pan, grids.downsample(changed_pan), grids, radiometry, Agreement())
    return network_inputs(2, injection)


@settings(max_examples=10)
@given(st.integers(1, 16), st.sampled_from([2, 3, 4]), st.floats(100, 5000))
def test_no_output_of_the_network_can_change_flat_ground(bands, ratio, level):
    pan, ms, _ = make_pair(48, 48, bands, ratio)
    inputs = inputs_of(pan, ms, np.full_like(pan, level), np.full_like(ms, level))
    assert np.abs(inputs.scale).max() < 1e-4


@pytest.mark.parametrize("image", [0, 1], ids=["PAN", "MS"])
def test_a_glint_is_no_larger_to_the_network_than_an_edge(image):
    pair = make_pair(64, 64)[:2]
    changed = [each.copy() for each in pair]
    changed[image][:, 9, 9] = 1e7
    inputs = inputs_of(*pair, *changed)
    assert max(np.abs(inputs.ms).max(), np.abs(inputs.conditioning[:2]).max()) < 20
