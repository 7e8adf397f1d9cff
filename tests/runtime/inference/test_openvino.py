"""OpenVINO in a process that lasts, that forks, or that cannot load it."""

import gc
import multiprocessing
import subprocess
import sys

import numpy as np
import pytest

import unips
from tests.support import make_pair
from unips.inference.backends import Choice, native

# It needs a process of its own, whose peak memory no other test has raised.
MANY_SHAPES = """
import numpy as np
from unips.inference.backends import Choice
from unips.inference.model_source import load_bundle

bundle = load_bundle()
step, multiple = Choice("openvino", "fp32", 1).open(bundle).load("step", 1), bundle.info.multiple
for rows in range(14, 0, -1):  # the largest first, so that no buffer grows later
    for columns in range(14, 0, -1):
        sizes = {"batch": 1, "bands": 4, "height": rows * multiple, "width": columns * multiple}
        step({port.name: np.ones(port.sized(sizes), port.numpy_type) for port in bundle.ports("step")[0]})
    print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def test_new_shapes_do_not_keep_memory():
    printed = subprocess.run([sys.executable, "-c", MANY_SHAPES], capture_output=True, text=True, check=True).stdout
    megabytes = [int(line) >> 10 for line in printed.split()]
    assert megabytes[-1] - megabytes[6] < 30  # With OpenVINO's default cache, these 98 shapes keep about 150 MB.


def in_a_fork(work):
    """What `work` returns in a forked child, or the message of its error."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def child():
        try:
            theirs.send(work())
        except unips.UnipsError as error:
            theirs.send(str(error))

    process = context.Process(target=child)
    process.start()
    try:
        assert ours.poll(120), "the child hangs"
        return ours.recv()
    finally:
        process.kill()
        process.join()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_refused_what_would_hang():
    pan, ms, _ = make_pair(128, 128)
    on_openvino = {"backend": "openvino", "precision": "fp32", "threads": 2}
    with unips.Sharpener(**on_openvino) as sharpener:
        whole, _ = sharpener(pan, ms), sharpener(pan, ms, tile=64)
        assert '"spawn"' in in_a_fork(lambda: sharpener(pan, ms, tile=64))
        assert (in_a_fork(lambda: sharpener(pan, ms)) == whole).all()  # one tile needs none of OpenVINO's threads
    assert '"spawn"' in in_a_fork(lambda: unips.sharpen(pan, ms, **on_openvino | {"threads": 1}))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("mit", ["in NumPy", "in OpenVINO"])
def test_the_default_back_end_runs_in_a_forked_child(threads, mit, monkeypatch):
    """A large MiT goes to OpenVINO, which would give the child the threads of a model that the parent has closed."""
    if mit == "in OpenVINO":
        on_openvino = Choice("openvino", "fp32", threads).open
        monkeypatch.setattr(native, "SmallMiT", lambda bundle: on_openvino(bundle).load("mit", 1))
    pan, ms, _ = make_pair(128, 128)
    expected = unips.sharpen(pan, ms, backend="native", threads=threads, tile=64)
    gc.collect()
    np.testing.assert_allclose(in_a_fork(lambda: unips.sharpen(pan, ms, threads=threads, tile=64)), expected, 1e-5)


def test_the_shipped_model_does_not_load_openvino(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    monkeypatch.setattr("unips.inference.backends.openvino._core", None)
    assert np.isfinite(unips.sharpen(*make_pair()[:2], threads=7)).all()


def test_a_broken_install_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    with pytest.raises(unips.UnipsError, match="the openvino back end cannot be loaded"):
        unips.Sharpener(backend="openvino")
