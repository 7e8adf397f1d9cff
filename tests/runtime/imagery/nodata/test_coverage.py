"""Huge mosaics that are nearly empty."""

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from rasterio.windows import Window

from tests.support import CRS, grid, make_pair, write
from unips.imagery.files.pair import open_pair
from unips.imagery.files.reader import RasterFile
from unips.imagery.nodata.coverage import Coverage
from unips.options import Options

TOP, LEFT, PATCH = 2048, 3072, 256


def mosaic(folder, kind, side, **tags):
    """A PAN and an MS that have data only in one small patch."""
    paths = []
    for name, image, pixel in zip(("pan", "ms"), make_pair(PATCH, PATCH), (1, 4), strict=False):
        image, size, patch = image.astype("uint16"), side // pixel, np.array([LEFT, TOP, PATCH, PATCH]) // pixel
        paths.append(folder / f"{name}.{kind}")
        if kind == "tif":
            profile = {"count": len(image), "dtype": "uint16", "crs": CRS, "transform": grid(pixel), **tags}
            with rasterio.open(paths[-1], "w", "GTiff", size, size, tiled=True, sparse_ok=True, **profile) as file:
                file.write(image, window=Window(*patch))
            continue
        piece = write(folder / f"{name}.piece.tif", image)
        rectangle = 'xOff="{}" yOff="{}" xSize="{}" ySize="{}"'.format
        bands = "".join(
            f'<VRTRasterBand dataType="UInt16" band="{band}"><SimpleSource><SourceFilename>{piece}</SourceFilename>'
            f"<SourceBand>{band}</SourceBand><SrcRect {rectangle(0, 0, *patch[2:])}/><DstRect {rectangle(*patch)}/>"
            "</SimpleSource></VRTRasterBand>"
            for band in range(1, len(image) + 1)
        )
        place = f"<SRS>{CRS}</SRS><GeoTransform>{str(grid(pixel).to_gdal())[1:-1]}</GeoTransform>"
        paths[-1].write_text(f'<VRTDataset rasterXSize="{size}" rasterYSize="{size}">{place}{bands}</VRTDataset>')
    return paths


@pytest.mark.parametrize(("kind", "tags"), [("tif", {}), ("tif", {"nodata": 65535}), ("vrt", {})])
def test_only_the_data_are_read_and_written(sharpener, tmp_path, monkeypatch, kind, tags):
    files, reads, read_window = mosaic(tmp_path, kind, 16_000, **tags), [], RasterFile.read
    monkeypatch.setattr(RasterFile, "read", lambda *arguments: reads.append(1) or read_window(*arguments))
    with rasterio.open(sharpener.sharpen_file(*files, tmp_path / "out.tif")) as file:
        around = file.read(window=Window(LEFT - 600, TOP - 600, 1200 + PATCH, 1200 + PATCH), masked=True)
    assert around.count() == around[:, 600:-600, 600:-600].count() == 4 * PATCH**2
    assert len(reads) < 200  # The scene has 1,764 tiles.
    assert (tmp_path / "out.tif").stat().st_size < 2e6


@pytest.mark.slow
def test_the_pixels_are_those_of_a_full_search(fuse, tmp_path, monkeypatch):
    files = mosaic(tmp_path, "tif", 4200)
    result = fuse(*files, bands=[1])
    monkeypatch.setattr("unips.imagery.files.pair.LARGE_SCENE", 1e99)
    np.testing.assert_array_equal(result, fuse(*files, bands=[1]))


def test_absent_blocks_are_data_if_their_zeros_are(tmp_path):
    with open_pair(*mosaic(tmp_path, "tif", 16_000), Options(nodata="none")) as pair:
        assert pair.scene.coverage is None


@given(st.integers(1, 1500), st.integers(1, 1500), st.integers(100, 700), st.integers(0, 99))
def test_the_windows_to_search_are_those_that_touch_data(height, width, side, seed):
    corners = np.random.default_rng(seed).uniform(-100, 1500, (3, 2))
    coverage = Coverage.of(np.hstack([corners, corners + 90]), (height, width))
    for (row, column), wanted in np.ndenumerate(coverage.windows(side, (height, width))):
        top, left = row * side, column * side
        assert wanted == coverage.touches(slice(top, min(top + side, height)), slice(left, min(left + side, width)))
