"""The benchmarks compare like with like. Nothing here asserts a time."""

import json
import subprocess
import sys
from functools import partial

import charts
import pytest
import torch
from common import timed_in_turns
from imagery import read_crop
from launches import Counter, count_steps
from plain_model import EagerNetwork
from tables import markdown
from torch.utils.flop_counter import FlopCounterMode
from work import call_gmac

from benchmarks.kernels import contests
from tests.support import ROOT
from unips import sharpen
from unips.host.machine import cpu_name
from unips.imagery.arrays.from_numpy import composite_from_arrays
from unips.inference.backends import cuda, why_unavailable
from unips.inference.model_source import load_bundle
from unips.jobs.tiles.job import prepare_job, threaded
from unips.options import Options
from unips.workers import SERIAL
from unips_export.verify.cases import Case, psnr
from unips_export.verify.parity import LEAST_PSNR
from unips_model.checkpoint import load_checkpoint


def script(name, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / name, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_latency_rows_all_compute_the_same_image(tmp_path):
    flags = "--model nano --size 32 --repeats 1 --guidance 0 --no-memory --backend native plain-onnxruntime --json"
    rows = json.loads(script("latency.py", *flags.split()))
    full, half = ([row for row in rows if row["precision"] == precision] for precision in ("fp32", "bf16"))
    expected = [("torch-eager", True), ("plain-onnxruntime", True), ("native", True), ("native", False)]
    assert [(row["backend"], row["exact"]) for row in full] == expected
    assert all(row["error"] < (1e-5 if row["exact"] else 1e-2) for row in full)
    assert [(row["backend"], row["exact"]) for row in half] == (
        [] if why_unavailable("native", "bf16") else expected[2:]
    )
    assert all(row["psnr"] > LEAST_PSNR for row in half)
    assert all(row["p50"] <= row["p95"] and row["units"]["p95"] == "s" for row in rows)
    *stages, whole = rows[2]["stages"]
    assert stages[0]["stage"] == "the first pass" and sum(row["p50"] for row in stages) == pytest.approx(whole["p50"])
    captions = [line for line in markdown(rows) if line.startswith("Model: nano")]
    assert len(captions) == 2 and all(cpu_name() in line and "32²" in line and "torch 2" in line for line in captions)
    charts.ladder(rows, tmp_path / "ladder.png", "a CPU")
    assert (tmp_path / "ladder.png").read_bytes().startswith(b"\x89PNG")


def test_a_row_comes_before_the_next_call_has_finished():
    made = []
    rows = timed_in_turns({name: partial(made.append, name) for name in "ab"}, 2)
    assert (next(rows)[0], made) == ("a", ["a", "b", "a"])
    assert len(next(timed_in_turns({"a": int}, 20, budget=0))[1]) == 3


def test_the_plain_model_gives_our_answer():
    pan, ms = read_crop(64)
    network, options = EagerNetwork("nano"), Options(3)
    job = prepare_job(composite_from_arrays(pan, ms, options, True), options, network)
    assert psnr(job.assemble(threaded(network, SERIAL)), sharpen(pan, ms, 3)) > 90


def test_the_scene_benchmark_scores_each_tools_own_output():
    gdal, orthority, fast, unips = json.loads(script("scene.py", "--megapixels", 0.1, "--steps", 1, "--json"))
    assert min(fast["psnr"], unips["psnr"]) > max(gdal["psnr"], orthority["psnr"])
    assert orthority["psnr"] > 25


def test_the_count_of_work_is_near_pytorchs():
    with FlopCounterMode(display=False) as counter:
        Case.make(1, 4, 256, 256).through_reference(load_checkpoint("nano").model.requires_grad_(False), 1)
    direct, with_winograd = call_gmac(load_bundle(), 256, 1)
    # The export folds T into the first convolution, which then reads 4 bands and their gains, and not 16 channels.
    folded = 2 * (16 - 4) * 32 * 256**2
    assert direct == pytest.approx((counter.get_total_flops() / 2 - folded) / 1e9, rel=0.05)
    assert 0.65 * direct < with_winograd < 0.75 * direct


def test_the_count_of_launches(tiny_bundle):
    x, convolution = torch.zeros(1, 4, 8, 8), torch.nn.Conv2d(4, 4, 1).requires_grad_(False)
    with Counter() as counter:
        (convolution(x) + x[..., :1].expand(x.shape)).mT.unsqueeze(0)
    assert (counter.launches, counter.moved) == (3, 7 * x.nbytes + 4 * (16 + 4))
    for row in count_steps(tiny_bundle, 32):
        assert 0 < row["launches"] < row["eager_launches"] / 2 and 0 < row["gb"] < row["eager_gb"]


def test_each_kernel_is_timed_against_the_same_work():
    torch.manual_seed(0)
    for facts, *calls in contests("cuda" if torch.cuda.is_available() else "cpu", 4, [32]):
        tolerance = 2e-3 if facts["precision"] == "fp32" else 0.15
        torch.testing.assert_close(*(call() for call in calls), rtol=tolerance, atol=tolerance)


@pytest.mark.skipif(not cuda.why_unavailable(), reason="this machine has a GPU")
def test_with_no_gpu_the_gpu_report_says_why_it_skipped(tmp_path):
    script("report.py", "--gpu", "--out", tmp_path)
    report = (tmp_path / "report.md").read_text()
    assert report.count(cuda.why_unavailable()) > 1
    assert "passed" not in report
