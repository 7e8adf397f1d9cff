"""Inputs behind links, on a server of our own that fails as real ones do."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from tests.support import grid, make_pair, read, write
from unips.errors import InputError, without_secrets
from unips.imagery.files import links, requests
from unips.imagery.files.pair import open_pair
from unips.imagery.files.reader import RasterFile
from unips.jobs.output.writer import SceneWriter
from unips.options import Options

SIGNED = "?sv=1&sig=TOP/SECRET%3D"
LAST_BLOCK, FOUR_BLOCKS = np.s_[500:512, 500:512], np.s_[300:512, 100:300]


class Site:
    def __init__(self, folder, port):
        self.folder, self.port = folder, port

    def url(self, name, user=""):
        return f"http://{user}127.0.0.1:{self.port}/{name}"

    def fail(self, kind, file, count=999, late=False):
        after = (self.folder / file).stat().st_size // 2 if late else 0
        (self.folder / "fault.json").write_text(
            json.dumps({"kind": kind, "file": file, "count": count, "after": after})
        )

    def faults_left(self):
        return json.loads((self.folder / "fault.json").read_text())["count"]

    def requests(self):
        lines = (self.folder / "requests.log").read_text().splitlines()
        return [(path, int(status), int(size)) for path, status, size in map(str.split, lines)]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, script = tmp_path_factory.mktemp("site"), Path(__file__).with_name("faulty_server.py")
    command = [sys.executable, script]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield Site(folder, int(process.stdout.readline()))
        finally:
            process.kill()


@pytest.fixture(scope="module")
def images():
    return [image.astype("uint16") for image in make_pair(512, 512)[:2]]


@pytest.fixture
def site(server, images, monkeypatch):
    for path in server.folder.iterdir():
        path.unlink()
    for name, image, pixel in zip(("pan.tif", "ms.tif"), images, (1, 4), strict=True):
        write(server.folder / name, image, grid(pixel), tiled=True, blockxsize=128, blockysize=128)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(links, "BACKOFF", (0.01,) * 5)
    return server


def read_link(link, span=LAST_BLOCK):
    file = RasterFile(link)
    try:
        return file.read([1], span, [None])
    finally:
        file.close()


@pytest.mark.parametrize("fault", [503, 429, "reset", "cut"])
@pytest.mark.parametrize("place", ["header", "one block", "several blocks"])
def test_transient_faults_are_waited_out(site, images, fault, place):
    site.fail(fault, "pan.tif", count=3, late=place != "header")
    span = FOUR_BLOCKS if place == "several blocks" else LAST_BLOCK
    np.testing.assert_array_equal(read_link(site.url("pan.tif"), span), images[0][:, *span])
    assert site.faults_left() == 0


def test_the_waits_grow_and_then_end(site, monkeypatch):
    monkeypatch.undo()
    waits = []
    monkeypatch.setattr(links.time, "sleep", waits.append)

    def attempt(_):
        raise links.LinkError(503)

    with pytest.raises(InputError, match=r"a\.tif: the server answered 503 Service Unavailable, after 6 attempts"):
        links.with_retries("a.tif", attempt)
    assert waits == [0.5, 1, 2, 4, 8]


@pytest.mark.slow
def test_a_stalled_server_ends_in_a_message(site, monkeypatch):
    monkeypatch.setattr(links, "STALL_SECONDS", 1)
    monkeypatch.setattr(links, "PATIENCE_SECONDS", 1)
    site.fail("stall", "pan.tif", late=True)
    with pytest.raises(InputError, match="stalled"):
        read_link(site.url("pan.tif"))


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("name", ["pan.tif", "pan.jp2"])
def test_a_refusal_is_named_and_no_secret_is_shown(site, name, late, caplog, capfd):
    noise = np.random.default_rng(0).integers(0, 60000, (1, 512, 512), "uint16")
    write(site.folder / "pan.jp2", noise, grid(1), driver="JP2OpenJPEG", quality=100, blockxsize=128, blockysize=128)
    site.fail(403, name, late=late)
    with (
        caplog.at_level(logging.INFO),
        pytest.raises(InputError, match=rf"/{name}: the server refused it \(403\)") as e,
    ):
        read_link(site.url(name + SIGNED, "me:SECRET@"), FOUR_BLOCKS)
    assert "SECRET" not in str(e.value) + caplog.text + capfd.readouterr().err


def test_a_link_that_failed_works_once_the_server_does(site, images):
    (site.folder / "pan.tif").rename(site.folder / "later")
    with pytest.raises(InputError, match="404 Not Found"):
        read_link(site.url("pan.tif"))
    (site.folder / "later").rename(site.folder / "pan.tif")
    np.testing.assert_array_equal(read_link(site.url("pan.tif")), images[0][:, *LAST_BLOCK])


def test_a_vrts_remote_source_is_retried_too(site, images, tmp_path):
    rasterio.shutil.copy(site.folder / "pan.tif", tmp_path / "pan.vrt", "VRT")
    text = (tmp_path / "pan.vrt").read_text().replace(str(site.folder / "pan.tif"), f"/vsicurl/{site.url('pan.tif')}")
    (tmp_path / "pan.vrt").write_text(text)
    site.fail(503, "pan.tif", count=2, late=True)
    np.testing.assert_array_equal(read_link(tmp_path / "pan.vrt"), images[0][:, *LAST_BLOCK])
    assert site.faults_left() == 0


def test_few_sidecars_are_looked_for_and_those_that_matter_are_found(site, images):
    with open_pair(site.url("pan.tif"), site.url("ms.tif"), Options()):
        assert sum(status == 404 for _, status, _ in site.requests()) <= 8
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write(site.folder / "masked.tif", images[0], grid(1), mask=np.zeros((512, 512), bool))
    assert np.isnan(read_link(site.url("masked.tif"))).all()
    write(site.folder / "plain.tif", images[1], grid(4), profile="BASELINE", tfw="YES")
    (site.folder / "plain.tif.aux.xml").unlink()
    assert RasterFile(site.url("plain.tif")).dataset.transform == grid(4)


def test_a_run_resumes_with_a_new_signature_and_stores_none(site, cli, fuse, tmp_path, monkeypatch):
    def command(signature):
        return ["sharpen", *(site.url(name + signature) for name in ("pan.tif", "ms.tif")), tmp_path / "b.tif", "-q"]

    write_tile, written = SceneWriter.write, []

    def write_or_stop(writer, data):
        written.append(data)
        if len(written) == 3:
            raise KeyboardInterrupt
        write_tile(writer, data)

    monkeypatch.setattr(SceneWriter, "write", write_or_stop)
    flags = "--tile", 256, "--precision", "fp32"
    assert cli(*command(SIGNED), *flags)[0] == 130
    assert not any(b"SECRET" in path.read_bytes() for path in (tmp_path / "b.tif.partial").rglob("*.*"))
    assert cli(*command("?sv=2&sig=OTHER"), *flags, "--resume") == (0, "", "")
    assert len(written) == 3 + 2
    np.testing.assert_array_equal(read(tmp_path / "b.tif"), fuse(*sorted(site.folder.glob("*.tif"))[::-1], tile=256))


def test_a_file_that_is_replaced_on_the_server_is_noticed(site, images):
    with open_pair(site.url("pan.tif"), site.url("ms.tif"), Options()) as pair:
        pair.stamps.check_links()
        write(site.folder / "ms.tif", images[1] + 1, grid(4), tiled=True, blockxsize=128, blockysize=128)
        with pytest.raises(InputError, match=r"ms\.tif changed while"):
            pair.stamps.check_links()


@pytest.mark.parametrize("fault", [503, "reset", "cut"])
def test_a_document_is_fetched_through_faults(site, fault):
    (site.folder / "item.json").write_text("0123456789")
    site.fail(fault, "item.json", count=3)
    link = site.url("item.json", "me:SECRET@")
    assert requests.fetch(link, 100) == (link, b"0123456789")
    assert requests.fetch(link, 4)[1] == b"0123"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("cannot read https://me:p%40ss@host/a.tif?sig=x/y=: gone", "cannot read https://host/a.tif: gone"),
        ("https://me:pa/ss@host/a b.tif?sig=x and s3://b/c?token", "https://host/a b.tif and s3://b/c"),
        ("'/vsicurl/http://host:80/a@2x.tif?k=v', band 1", "'/vsicurl/http://host:80/a@2x.tif', band 1"),
        ("/vsicurl?url=https%3A%2F%2Fhost&cookie=x", "/vsicurl"),
        ("what?.tif is coarser than http://host/b.tif: swapped?", None),
        ("zip://a.zip!b?c.tif", None),
    ],
)
def test_secrets_are_cut_from_any_text(text, shown):
    assert without_secrets(text) == str(InputError(text)) == (shown or text)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("GDAL_HTTP_HEADERS", 'Authorization: Bearer t,"X-Key: a,b"', {"Authorization": "Bearer t", "X-Key": "a,b"}),
        ("GDAL_HTTP_HEADER_FILE", "X-Key: k\n", {"X-Key": "k"}),
        ("GDAL_HTTP_USERPWD", "me:pw", {"Authorization": "Basic bWU6cHc="}),
        ("GDAL_HTTP_NETRC_FILE", "machine 127.0.0.1 login me password pw\n", {"Authorization": "Basic bWU6cHc="}),
        ("GDAL_HTTP_BEARER", "t", {"Authorization": "Bearer t"}),
        ("GDAL_HTTP_COOKIE", "a=b", {"Cookie": "a=b"}),
        ("GDAL_HTTP_USERAGENT", "mine", {"User-Agent": "mine"}),
    ],
)
def test_an_item_is_fetched_with_gdals_settings(site, monkeypatch, tmp_path, name, value, expected):
    if name.endswith("FILE"):
        (tmp_path / "setting").write_text(value)
        value = str(tmp_path / "setting")
    monkeypatch.setenv(name, value)
    for path in ("headers", "redirect?/headers"):
        assert json.loads(requests.fetch(site.url(path), 9999)[1]).items() >= expected.items()


def test_credentials_do_not_follow_a_redirection_to_another_server(site, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_HEADERS", "Authorization: Bearer t")
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    other_name = site.url("headers").replace("127.0.0.1", "localhost")
    assert "Authorization" not in json.loads(requests.fetch(site.url(f"redirect?{other_name}"), 9999)[1])


@pytest.mark.parametrize("open_it", [lambda url: requests.fetch(url, 9), RasterFile], ids=["item", "image"])
def test_retry_after_is_waited_out_unless_it_is_too_long(site, monkeypatch, open_it):
    def wait(seconds):
        waits.append(seconds)
        site.fail(429, "pan.tif", count=0)

    waits = []
    monkeypatch.setattr(links.time, "sleep", wait)
    (site.folder / "retry-after").write_text("25")
    site.fail(429, "pan.tif")
    open_it(site.url("pan.tif?soon"))
    assert waits == [25]
    (site.folder / "retry-after").write_text("3600")
    site.fail(429, "pan.tif")
    with pytest.raises(InputError, match=r"429.*tried in 3600 s"):
        open_it(site.url("pan.tif?late"))
