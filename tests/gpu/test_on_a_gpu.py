"""Each engine against the reference, on a real GPU. `make test-gpu` runs these. They have never been run."""

import pytest

from tests.support import landsat, make_pair
from unips import Sharpener
from unips.errors import BackendError
from unips.inference.backends import cuda, onnxruntime_gpu, why_unavailable
from unips.inference.backends.tensorrt import import_tensorrt
from unips_export.build import write_bundle
from unips_export.tensorrt.engines import RTX_GPUS, add_engines, describe_engines
from unips_export.verify.cases import psnr
from unips_export.verify.parity import verify
from unips_model.checkpoint import load_checkpoint

pytestmark = [
    pytest.mark.skipif(bool(cuda.why_unavailable()), reason=str(cuda.why_unavailable())),
    pytest.mark.filterwarnings("ignore::unips.UntrainedWarning"),
    pytest.mark.parametrize("name", ["nano", "T"]),
]


def check(bundle, model, backend, precision):
    checks = list(verify(bundle, model, [(backend, precision)]))
    print(*checks, sep="\n")
    assert [str(each) for each in checks if not each.passed] == []
    # Several streams at once: on small tiles of several shapes, and on large ones, whose graphs are captured.
    on_gpu, on_cpu = Sharpener(bundle.folder, backend, precision, 3), Sharpener(bundle.folder, "openvino", "fp32")
    for pair, tile in ((landsat(), 192), (make_pair(1200, 1200)[:2], 384)):
        assert psnr(*(sharpener(*pair, steps=3, tile=tile) for sharpener in (on_gpu, on_cpu))) > 50


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize(("target", "standard_ops"), [("tensorrt", False), ("tensorrt", True), ("tensorrt-rtx", True)])
def test_engines(name, target, standard_ops, precision, tmp_path):
    try:
        import_tensorrt(target)
    except BackendError as error:
        pytest.skip(str(error))
    if target == "tensorrt-rtx" and cuda.architecture() not in RTX_GPUS:
        pytest.skip("TensorRT-RTX does not support this GPU")
    checkpoint, engines = load_checkpoint(name), describe_engines(target, precision, standard_ops)
    check(
        add_engines(write_bundle(checkpoint, tmp_path), checkpoint.model, engines), checkpoint.model, target, precision
    )


@pytest.mark.parametrize("backend", onnxruntime_gpu.PROVIDERS)
def test_onnx_runtime(name, backend, tmp_path):
    if reason := why_unavailable(backend, "fp32"):
        pytest.skip(reason)
    checkpoint = load_checkpoint(name)
    check(write_bundle(checkpoint, tmp_path), checkpoint.model, backend, "fp32")


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_the_torch_back_end(name, precision, tmp_path):
    if reason := why_unavailable("torch", precision):
        pytest.skip(reason)
    checkpoint = load_checkpoint(name)
    check(write_bundle(checkpoint, tmp_path), checkpoint.model, "torch", precision)
