"""The graphs of the paper's network: each layer and its backward rule, MiT, and the ports' documentation."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.export.onnx.comparing import check_both_ways, close, run
from tests.support import ROOT, TINY, landsat, psnr
from unips import Sharpener, UnipsError
from unips.inference.backends.offline import import_onnxruntime
from unips.inference.bundle import GRAPHS, SHIPPED
from unips_export.onnx import ops
from unips_export.onnx.catalogue import make_graph
from unips_export.onnx.paper import interaction, layers, mit_graph
from unips_export.onnx.ports import CONTEXT
from unips_model.models import random_model
from unips_model.paper import layers as reference
from unips_model.paper.mit import choose_experts


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    "name", ["encoder.0.latent.attention", "encoder.0.resample", "encoder.0.latent.first.second", "decoder.1.resample"]
)
def test_layers(name):
    module = random_model(TINY).unet.get_submodule(name)
    check_both_ways(lambda x: layers.layer(x, module), module, 3 * torch.randn(2, 16, 6, 10) + 1)


def test_full_attention_and_the_clamp():
    module = reference.Attention(16)
    check_both_ways(
        lambda x: ops.clamp(layers.layer(x, module)), lambda x: module(x).clamp(-1, 1), torch.randn(2, 16, 6, 10)
    )


def test_the_interaction():
    block = reference.Interaction(8)
    check_both_ways(lambda a, b: interaction.interaction(a, b, block), block, *torch.randn(2, 2, 8, 6, 10))


def test_the_series_at_their_pole_and_for_a_pixel_of_no_length():
    u, w = torch.randn(2, 1, 4, 1, 3).tanh()
    u[0, :, 0, 0] = w[0, :, 0, 0] = torch.tensor([0.9, 1e-3, 0, 0])
    u[0, :, 0, 1] = 1e-8
    expected = reference.Interaction.terms(u, w)[:, 12:]
    assert expected.max() > 990
    (geometric,) = run(lambda u, w: [(interaction._series(u, w)[1], 4)], u, w)
    close(geometric, expected, 2e-4)
    check_both_ways(
        lambda u, w: interaction._series(u, w)[1],
        lambda u, w: reference.Interaction.terms(u, w)[:, 12:],
        u[..., 1:],
        w[..., 1:],
    )


@pytest.mark.parametrize("bands", [1, 2, 9, 16])
def test_the_experts_come_in_the_authors_order(bands):
    logits = torch.randint(6, (5, 1, 16)).float()
    (places,) = run(lambda x: [(mit_graph.choose_experts(x, x.graph.constant(bands, np.float32)), 3)], logits)
    np.testing.assert_array_equal(places[:, :bands], F.one_hot(choose_experts(logits[:, 0], bands), 16))


@pytest.mark.parametrize("mapping", ["cayley", "softmax"])
def test_one_mit_graph_serves_every_size_and_band_count(mapping):
    model = random_model(replace(TINY, mapping=mapping))
    session = import_onnxruntime().InferenceSession(make_graph("mit", model).SerializeToString())
    for bands, height, width in ((1, 32, 32), (3, 96, 64), (16, 32, 160), (2, 1024, 32)):
        images = torch.rand(2, 1 + bands, height, width)
        (forward, inverse), expected = (
            map(torch.tensor, session.run(None, {"mosaic": images.numpy()})),
            model.mit(images),
        )
        close(forward, F.pad(expected.forward, (0, 0, 0, 16 - bands)))
        close(inverse, F.pad(expected.inverse, (0, 16 - bands)))


@pytest.mark.parametrize("module", [nn.Mish(), nn.GELU("tanh"), nn.Conv2d(16, 16, 3, padding=2, dilation=2)], ids=str)
def test_a_layer_that_the_exporter_lacks_is_named(module):
    model = random_model(TINY)
    model.unet.encoder[0].interaction.fuse[1] = module
    with pytest.raises(UnipsError, match=f"no graph ops for the layer {type(module).__name__}.*Adding a layer"):
        make_graph("step", model)


def test_every_port_has_a_doc_string_and_a_row_in_the_manual(tiny_bundle):
    manual = (ROOT / "docs" / "export.md").read_text("utf-8")
    rows = "".join(line.split("|")[1] for line in manual.splitlines() if line.startswith("|"))
    for folder in (SHIPPED, tiny_bundle.folder):
        graphs = {name: onnx.load(folder / f"{name}.onnx").graph for name in GRAPHS}
        context = {port.name for port in graphs["condition"].output}
        for port in (port for graph in graphs.values() for port in (*graph.input, *graph.output)):
            assert port.doc_string
            assert (port.doc_string == CONTEXT) == (port.name in context), port.name
            assert f"`{port.name.rstrip('0123456789')}{'N' * port.name[-1].isdigit()}`" in rows


def test_the_example_with_only_onnx_runtime_and_numpy_gives_our_result(tiny_bundle, tmp_path):
    pan, ms = landsat()[0][:, :64, :96], landsat()[1][:5, :32, :48]
    np.savez(tmp_path / "pair.npz", pan=pan, ms=ms)
    # Importing ONNX Runtime through unips first keeps its usage reports off.
    launch = "import runpy, sys; from unips.inference.backends.offline import import_onnxruntime as load; load(); "
    launch += "sys.argv.pop(0); runpy.run_path(sys.argv[0])"
    example = ROOT / "examples" / "onnxruntime_only.py"
    arguments = example, tiny_bundle.folder, tmp_path / "pair.npz", "30000", tmp_path / "fused.npy"
    subprocess.run([sys.executable, "-c", launch, *arguments], check=True)
    assert "unips" not in "".join(line for line in example.read_text("utf-8").splitlines() if "import " in line)
    expected = Sharpener(tiny_bundle.folder, "native")(pan, ms, align="none", peak=30_000)
    assert psnr(np.load(tmp_path / "fused.npy"), expected) > 100
