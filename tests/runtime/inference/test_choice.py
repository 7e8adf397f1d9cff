"""Choosing a back end and a precision."""

import pytest

import unips
from tests.support import psnr
from unips.inference.backends import choose, openvino
from unips.inference.bundle import load_bundle


def test_bf16_is_the_default_only_where_the_cpu_has_it_and_there_is_no_compiler(monkeypatch):
    monkeypatch.setattr("unips.inference.backends.has_bf16", lambda: True)
    assert (choose(load_bundle()).precision, choose(load_bundle(), precision="bf16").backend) == ("fp32", "openvino")
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: "no compiler")
    monkeypatch.setattr("unips.inference.backends.has_bf16", lambda: False)
    assert choose(load_bundle()).precision == "fp32"
    with pytest.raises(unips.UnipsError, match="no bf16"):
        choose(load_bundle(), precision="bf16")
    monkeypatch.setattr("unips.inference.backends.has_bf16", lambda: True)
    bundle = load_bundle()
    for approved, expected in ((True, "bf16"), (False, "fp32")):
        bundle.manifest["bf16_by_default"] = approved
        assert choose(bundle).precision == expected


@pytest.mark.skipif(not openvino.has_bf16(), reason="this CPU has no bf16 instructions")
def test_bf16_costs_next_to_nothing(sharpener, wald):
    pan, ms, truth = wald
    assert psnr(unips.sharpen(pan, ms, precision="bf16"), truth) > psnr(sharpener(pan, ms), truth) - 0.05
