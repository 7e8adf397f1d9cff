"""Choosing a back end and a precision."""

from dataclasses import replace
from itertools import cycle
from types import SimpleNamespace

import pytest

import unips
from tests.support import psnr
from unips.host import machine
from unips.inference import autotune
from unips.inference.backends import openvino, why_unavailable
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle


def test_bf16_is_the_default_only_where_the_cpu_has_it_and_native_is_not_faster(monkeypatch):
    monkeypatch.setattr("unips.inference.choosing.is_clearly_faster", lambda *_: False)
    monkeypatch.setattr("unips.inference.choosing.agrees", lambda *_: True)
    monkeypatch.setattr("unips.inference.backends.openvino.has_bf16", lambda: True)
    assert choose(load_bundle()).precision == "fp32"
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: "no compiler")
    monkeypatch.setattr("unips.inference.backends.openvino.has_bf16", lambda: False)
    assert choose(load_bundle()).precision == "fp32"
    with pytest.raises(unips.UnipsError, match="no bf16"):
        choose(load_bundle(), precision="bf16")
    monkeypatch.setattr("unips.inference.backends.openvino.has_bf16", lambda: True)
    assert choose(load_bundle()).precision == "bf16"


@pytest.mark.parametrize(
    ("ours", "theirs", "theirs_is_faster", "expected"),
    [(1, True, False, "native"), (1, True, True, "openvino"), (1, False, True, "native"), (0, True, False, "openvino")],
)
def test_bf16_goes_to_the_faster_back_end_that_has_it(monkeypatch, ours, theirs, theirs_is_faster, expected):
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: SimpleNamespace(has_bf16=lambda: ours))
    monkeypatch.setattr(openvino, "has_bf16", lambda: theirs)
    monkeypatch.setattr("unips.inference.choosing.is_clearly_faster", lambda *_: theirs_is_faster)
    lean = load_bundle()
    choice = choose(replace(lean, info=replace(lean.info, lean=False)), precision="bf16")
    assert (choice.backend, choice.precision) == (expected, "bf16")
    assert choose(lean, precision="bf16").backend == ("native" if ours else "openvino")
    assert choose(load_bundle(), "native").precision == "fp32"
    if not ours:
        with pytest.raises(unips.UnipsError, match="no bf16"):
            choose(load_bundle(), "native", "bf16")


@pytest.mark.parametrize(("error", "expected"), [(0, "bf16"), (0.1, "fp32"), (float("nan"), "fp32")])
def test_a_bundle_whose_bf16_was_never_checked_is_checked_on_first_use(monkeypatch, tmp_path, error, expected):
    bundle = load_bundle()
    bundle.manifest["bf16_by_default"] = False
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path))
    monkeypatch.setattr(openvino, "has_bf16", lambda: True)
    monkeypatch.setattr(openvino.OpenVino, "fetch", lambda self, x: x + error if self.precision == "bf16" else x)
    assert choose(bundle, "openvino").precision == expected


@pytest.mark.parametrize("backend", ["native", "openvino"])
def test_bf16_costs_next_to_nothing(sharpener, wald, backend):
    if reason := why_unavailable(backend, "bf16"):
        pytest.skip(reason)
    pan, ms, truth = wald
    result = unips.sharpen(pan, ms, backend=backend, precision="bf16")
    assert psnr(result, truth) > psnr(sharpener(pan, ms), truth) - 0.05


@pytest.mark.parametrize(("seconds", "expected"), [((1, 2), "openvino"), ((0.95, 1), "native"), ((2, 1), "native")])
def test_auto_times_bf16_against_native_once_and_never_for_a_lean_model(monkeypatch, tmp_path, seconds, expected):
    bundle, clock, timed = load_bundle(), cycle(seconds), []
    bundle.manifest["bf16_by_default"] = True
    lean, bundle = bundle, replace(bundle, info=replace(bundle.info, lean=False))
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path))
    monkeypatch.setattr(openvino, "has_bf16", lambda: True)
    monkeypatch.setattr(autotune, "_seconds", lambda call: timed.append(call()) or next(clock))
    assert (choose(lean).backend, timed) == ("native", [])
    assert [choose(bundle).backend for _ in range(2)] == [expected] * 2
    assert len(timed) == 2 * autotune.ROUNDS
    assert choose(bundle, precision="fp32").backend == "native"


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/jobs/one", {"jobs/cpu.max": "100000 100000", "jobs/one/cpu.max": "max 100000"}, 1),
        (
            "3:cpu,cpuacct:/docker/id",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            2,
        ),
    ],
)
def test_threads_follow_a_containers_quota_and_the_users_setting(monkeypatch, tmp_path, membership, files, cores):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert choose(load_bundle(), "native").threads == cores
    monkeypatch.setenv("OMP_NUM_THREADS", "2,1")
    assert choose(load_bundle(), "native").threads == min(cores, 2)
