"""A program that calls unips gets its process back as it was."""

import ctypes
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import rasterio.env
import rasterio.shutil
from threadpoolctl import threadpool_info, threadpool_limits

import unips
from unips.jobs.output.writer import SceneWriter

HOST_CACHE = 321 << 20


def libtiff_handler():
    set_handler = ctypes.CDLL(rasterio.shutil.__file__).TIFFSetErrorHandler
    set_handler.argtypes, set_handler.restype = [ctypes.c_void_p], ctypes.c_void_p
    handler = set_handler(None)
    set_handler(handler)
    return handler


def settings():
    return {
        "blas": [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"],
        "cache": rasterio.env.get_gdal_config("GDAL_CACHEMAX"),
        "libtiff": libtiff_handler(),
        "filters": list(warnings.filters),
    }


def in_a_passing_thread(action):
    """While a thread that has set a BLAS limit lives, threadpoolctl lets no other change it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


@pytest.fixture
def host(sharpener, files, monkeypatch):
    """The settings of a host whose own all differ from those that unips wants."""
    monkeypatch.delenv("GDAL_CACHEMAX", raising=False)
    cache = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    rasterio.env.set_gdal_config("GDAL_CACHEMAX", HOST_CACHE)
    blas = in_a_passing_thread(lambda: threadpool_limits(2, "blas"))
    assert libtiff_handler()
    yield settings
    in_a_passing_thread(blas.restore_original_limits)
    rasterio.env.set_gdal_config("GDAL_CACHEMAX", cache)


def before_each_write(monkeypatch, action):
    write = SceneWriter.write

    def patched(writer, data):
        action(writer)
        write(writer, data)

    monkeypatch.setattr(SceneWriter, "write", patched)


def test_settings_come_back_when_the_first_of_two_overlapping_runs_ends_first(
    host, sharpener, files, tmp_path, monkeypatch
):
    before, during = host(), {}
    first_writes, second_writes, first_ended = (threading.Event() for _ in range(3))

    def meet(writer):
        if writer.output.path.name == "first.tif":
            first_writes.set()
            assert second_writes.wait(120)
        else:
            second_writes.set()
            assert first_ended.wait(120)
            during.update(host())

    before_each_write(monkeypatch, meet)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(sharpener.sharpen_file, *files, tmp_path / "first.tif")
        assert first_writes.wait(120)
        second = pool.submit(sharpener.sharpen_file, *files, tmp_path / "second.tif")
        first.result()
        first_ended.set()
        second.result()
    assert 1 in during["blas"]
    assert during["cache"] < HOST_CACHE
    assert during["libtiff"] is None
    assert host() == before


def test_settings_come_back_after_a_failure(host, sharpener, files, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("the disk is gone")

    before = host()
    before_each_write(monkeypatch, fail)
    with pytest.raises(unips.UnipsError, match="the disk is gone"):
        sharpener.sharpen_file(*files, tmp_path / "out.tif", tile=32)
    assert host() == before


@pytest.mark.parametrize("by", ["the environment", "rasterio.Env"])
def test_a_cache_size_that_the_user_set_is_kept(host, sharpener, files, tmp_path, monkeypatch, by):
    seen = []
    before_each_write(monkeypatch, lambda _: seen.append(host()["cache"]))
    if by == "the environment":
        monkeypatch.setenv("GDAL_CACHEMAX", str(HOST_CACHE))
    with rasterio.Env(**{"GDAL_CACHEMAX": HOST_CACHE} if by == "rasterio.Env" else {}):
        sharpener.sharpen_file(*files, tmp_path / "out.tif")
    assert seen == [HOST_CACHE]


@pytest.mark.parametrize("backend", ["native", "openvino", "onnxruntime"])
def test_the_hosts_thread_keeps_its_denormals(backend):
    """In a new process, because ONNX Runtime changes only the thread that makes its first session."""
    script = f"""
import numpy, unips
unips.sharpen(numpy.eye(16), numpy.eye(4)[None], backend="{backend}", precision="fp32")
tiny = float("1e-310")
assert tiny * 1.5 > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)
