"""The first promise: a program written against a release keeps working. Add to these lists, and never take away."""

import inspect
import re
from importlib import import_module, metadata

import pytest

import unips
from tests.support import ROOT
from unips.inference.backend_table import BACKENDS
from unips.options import FileOptions, Options
from unips.serving.requests import PARAMETERS
from unips_export.command import main as build_engines

NAMES = "InputWarning", "Sharpener", "UnipsError", "UntrainedWarning", "sharpen", "sharpen_file"
FILE = "pan, ms, out, steps=None, guidance=0.0"
FILE_OPTIONS = {"format": "GTiff"} | dict.fromkeys(
    ["overwrite", "resume", "progress", "rgb", "reflectance", "strict"], False
)
FILE_OPTIONS |= dict.fromkeys(
    ["dtype", "creation_options", "scheduler", "window", "bounds", "cutline", "report", "show", "stretch"]
)
SIGNATURES = {
    unips.sharpen: "pan, ms, steps=None, guidance=0.0, **options",
    unips.sharpen_file: f"{FILE}, **options",
    unips.Sharpener: "model='nano', backend='auto', precision='auto', *, threads=None, server=None, timeout=600.0, "
    "fast=False, mapping=None",
    unips.Sharpener.close: "self",
    unips.Sharpener.sharpen: "self, pan, ms, steps=None, guidance=0.0, **options",
    unips.Sharpener.__call__: "self, pan, ms, steps=None, guidance=0.0, **options",
    unips.Sharpener.sharpen_file: f"self, {FILE}, **options",
    unips.Sharpener.sharpen_batch: "self, products, out_dir, steps=None, guidance=0.0, **options",
}
OPTIONS = {"align": "auto", "sensor": None, "mtf": None, "nodata": None, "bands": None, "tile": None, "reuse": False}
MODEL = "--model --mapping --backend --precision --threads"
FUSION = "--fast --steps --reuse --guidance --consistent --align --sensor --mtf --nodata --bands --tile --peak"
FUSION += " --statistics"
FLAGS = {
    "sharpen": f"{MODEL} {FUSION} -q --quiet --format --dtype --co --overwrite --resume --server --timeout --scheduler "
    "--window --bounds --cutline --rgb --reflectance --out-dir --report --show --strict --stretch",
    "demo": f"{MODEL} --out --overwrite -q --quiet",
    "info": MODEL,
    "evaluate": f"{MODEL} {FUSION} --size --reduced-only --json --csv --sheet --overwrite -q --quiet",
    "serve": f"{MODEL} --host --http-port --grpc-port --metrics-port --log --deadline --drain --queue-mb --request-log",
    "repository": "--model --mapping --backend --device --deadline --tensorrt",
    "train": "--out --model --init --validation --iterations --batch --crop --rate --states --seed --threads "
    "--mapping --peak --save-every -q --quiet",
}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text))


def test_the_public_names():
    assert sorted(unips.__all__) == list(NAMES)
    assert all(hasattr(unips, name) for name in NAMES)
    assert all(isinstance(getattr(unips.Sharpener, name), property) for name in ("backend", "precision"))


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_the_arguments(function):
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[function]})"


def test_the_options():
    assert vars(FileOptions()) == FILE_OPTIONS
    assert vars(Options()) == {
        "steps": None,
        "guidance": 0,
        "consistent": False,
        "fast": False,
        "peak": None,
        "statistics": "scene",
        **OPTIONS,
    }
    gpus = {"tensorrt", "tensorrt-rtx", "onnxruntime-cuda", "onnxruntime-tensorrt"}
    assert BACKENDS.keys() >= {"native", "openvino", "onnxruntime", *gpus}


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(cli, command):
    assert flags_in(cli(command, "--help")[1]) == {"-h", "--help", *FLAGS[command].split()}


def test_the_exporters_flags(capsys):
    with pytest.raises(SystemExit):
        build_engines(["--help"])
    assert flags_in(capsys.readouterr().out) >= flags_in(
        "--model --target --precision --standard-ops --out --steps --mapping"
    )


@pytest.mark.parametrize(("model", "kind"), [("unips", "TYPE_FP32"), ("unips_uint16", "TYPE_UINT16")])
def test_the_served_tensors_and_parameters(model, kind):
    config = (ROOT / "triton_repo" / model / "config.pbtxt").read_text()
    assert re.findall(r'name: "(\w+)" data_type: (\w+) dims: (\[.*\])', config) == [
        ("PAN", kind, "[1, -1, -1]"),
        ("MS", kind, "[-1, -1, -1]"),
        ("FUSED", kind, "[-1, -1, -1]"),
        ("REPORT", "TYPE_STRING", "[1]"),
    ]
    assert "max_batch_size: 8" in config
    parameters = "steps guidance consistent align sensor mtf nodata peak fast reuse strict report"
    assert set(PARAMETERS) == set(parameters.split())


def test_the_modules_that_an_installed_package_names():
    points = {point.value for point in metadata.distribution("unips").entry_points}
    assert points == {"unips.cli:main", "unips_model.training.command", "unips_export.pytorch"}
    assert callable(import_module("unips.cli").main)
    assert callable(import_module("unips_model.training.command").run)
