"""Files as people store them."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from tests.support import SHARED, needs_shared, psnr, read, run_unips, write_pair


def test_near_infrared_tagged_as_alpha_is_data(fuse, tmp_path, pair, clean):
    files = write_pair(tmp_path, pair[0], (pair[1] / 14).round().astype("uint8"), photometric="RGB", alpha="YES")
    assert psnr(fuse(*files) * 14.0, clean) > 42
    with rasterio.open(fuse.out) as file:
        assert [role.name for role in file.colorinterp] == ["red", "green", "blue", "undefined"]


def test_vrt_jpeg_2000_and_urls(fuse, tmp_path, pair, monkeypatch):
    pan, ms = write_pair(tmp_path, *(image.round().astype("uint16") for image in pair[:2]))
    expected = fuse(pan, ms)
    rasterio.shutil.copy(pan, tmp_path / "pan.vrt", "VRT")
    rasterio.shutil.copy(ms, tmp_path / "ms.jp2", "JP2OpenJPEG", reversible="YES", quality=100)
    np.testing.assert_array_equal(fuse(tmp_path / "pan.vrt", tmp_path / "ms.jp2"), expected)

    class Ranges(SimpleHTTPRequestHandler):
        def do_GET(self):
            if "Range" not in self.headers or self.path != "/cog.tif":
                return self.send_error(404)
            data, (first, last) = (tmp_path / "cog.tif").read_bytes(), map(int, self.headers["Range"][6:].split("-"))
            part = data[first : last + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(data)}")
            self.send_header("Content-Length", len(part))
            self.end_headers()
            return self.wfile.write(part)

    rasterio.shutil.copy(pan, tmp_path / "cog.tif", "COG")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Ranges, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        # Its own process, since GDAL can hold the interpreter's lock while it waits for this server.
        run_unips("sharpen", f"http://127.0.0.1:{server.server_port}/cog.tif", ms, tmp_path / "url.tif")
        server.shutdown()
    np.testing.assert_array_equal(read(tmp_path / "url.tif"), expected)


@needs_shared
@pytest.mark.parametrize(
    "name", ["cbers4a_small", "l8_ethiopia_small", "wv2_rotterdam_2", "vhr_henan", "l7_slcoff_cloud"]
)
def test_real_awkward_pairs(fuse, name):
    pan, ms = (SHARED / "awkward" / name / f"{part}.tif" for part in ("pan", "ms"))
    result, coarse = fuse(pan, ms, masked=True), np.ma.masked_equal(read(ms), 0)
    assert np.ma.getmaskarray(result)[0].mean() == pytest.approx(
        max(np.mean(coarse.filled(0)[0] == 0), np.mean(read(pan) == 0)), abs=0.03
    )
    np.testing.assert_allclose(result.mean((1, 2)), coarse.mean((1, 2)), rtol=0.02)
    assert result[:, read(pan)[0] == 0].count() == 0
