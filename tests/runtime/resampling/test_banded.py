"""Products that skip a matrix's zeros."""

import numpy as np
import pytest

from unips.resampling.banded import Banded
from unips.resampling.filters import cubic_matrix


@pytest.mark.parametrize("seed", range(8))
def test_any_run_of_rows_is_that_part_of_the_dense_product(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(5, 200, 2)
    matrix = cubic_matrix(np.linspace(0, size - 1, count), size)
    if seed % 2:  # one for each band
        matrix = np.stack([matrix, 2 * matrix])
    image = rng.standard_normal((2, size, 7), np.float32)
    first, last = sorted(rng.integers(0, count + 1, 2))
    for rows in (slice(None), slice(first, last), slice(first, count + 3)):
        np.testing.assert_allclose(Banded(matrix).vertically(image, rows), (matrix @ image)[:, rows], atol=1e-5)
