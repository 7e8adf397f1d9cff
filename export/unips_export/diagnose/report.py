"""Running the stages in turn, and writing what they print as Markdown that can be pasted into a bug report."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from itertools import product
from pathlib import Path

from unips.console import Parser, one_line, report_errors
from unips.errors import OutputError, last_error, require_extra
from unips.inference.model_source import ModelSource
from unips.storage.atomic import check_destination, write_atomically

TITLE = "# unips GPU report"
STAGES_MODULE = "unips_export.diagnose.stages"
PACKAGES = "unips", "numpy", "torch", "triton", "onnx", "cuda-bindings", "tensorrt-cu13", "tensorrt-rtx"
SKIPPED_STATUS = 77  # A stage exits with this status when the machine lacks something optional.
STAGE_SECONDS = 3600
KINDS = {"torch": "torch back end", "plugins": "TensorRT with plugins", "standard": "TensorRT with standard ops"}

Stages = dict[str, tuple[list[str], str | None]]  # Each title has its arguments, and the stage that must pass first.


def _stages(models: Sequence[str]) -> Stages:
    """Those that need only PyTorch and Triton go first, since they are quick."""
    stages: Stages = {"driver": (["driver"], None), "kernels": (["kernels"], "driver"), "ptx": (["ptx"], "driver")}
    for kinds in (["torch"], ["plugins", "standard"]):
        for (index, model), kind in product(enumerate(models), kinds):
            needs = "driver"
            for action in ("build", "parity", "timing"):
                title = f"{action} of {model}, {KINDS[kind]}"
                stages[title], needs = ([action, kind, model, f"{index}-{kind}"], needs), title
    return stages


@dataclass(frozen=True)
class StageResult:
    verdict: str  # passed, FAILED or skipped
    reason: str = ""
    output: str = ""

    def __str__(self) -> str:
        return f"{self.verdict}: {self.reason}" if self.reason else self.verdict


def _run_stage(arguments: list[str], device: str, work: str) -> StageResult:
    """Each stage has a process of its own, since it may crash, or leave the GPU unusable to that process."""
    command = [sys.executable, "-u", "-X", "faulthandler", "-m", STAGES_MODULE, device, work, *arguments]
    environment = {"UNIPS_CACHE": work} | dict(os.environ)
    environment["TRITON_INTERPRET"] = str(int(device == "cpu" and arguments != ["ptx"]))
    try:
        result = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=environment, timeout=STAGE_SECONDS
        )
    except subprocess.TimeoutExpired as error:
        return StageResult("FAILED", f"no end after {STAGE_SECONDS} s", (error.output or b"").decode(errors="replace"))
    output = result.stdout.decode(errors="replace")
    if not result.returncode:
        return StageResult("passed", output=output)
    reason = f"ended on signal {-result.returncode}" if result.returncode < 0 else last_error(output)
    return StageResult("skipped" if result.returncode == SKIPPED_STATUS else "FAILED", reason, output)


def _versions() -> str:
    installed = {(each.name or "").replace("_", "-"): each.version for each in metadata.distributions()}
    versions = [f"{name} {installed.get(name, 'is not installed')}" for name in PACKAGES]
    return ", ".join([platform.platform(), f"Python {platform.python_version()}", *versions])


def _markdown(heading: str, outcomes: dict[str, StageResult]) -> str:
    """The report. It is meant to be shared, so the user's home folder is written as ~."""

    def block(text: str) -> str:
        return "\n".join(f"    {line}" for line in text.strip().splitlines())  # No text can end an indented block.

    summary = [_versions(), heading, "", *(f"{title}: {outcome}" for title, outcome in outcomes.items())]
    parts = [TITLE, block("\n".join(summary))]
    parts += [f"## {title}\n\n{block(outcome.output)}" for title, outcome in outcomes.items() if outcome.output]
    text, home = "\n\n".join(parts) + "\n", os.path.expanduser("~").rstrip(os.sep)
    return text.replace(home + os.sep, "~" + os.sep) if home else text


def _diagnose(args: argparse.Namespace) -> int:
    require_extra("checking a GPU", "export", "torch", "onnx")
    for model in args.model:
        ModelSource.find(model)
    is_report = args.out.is_file() and args.out.read_bytes().startswith(TITLE.encode())
    if args.out.is_file() and not is_report:
        raise OutputError(f"{args.out} exists and is not a GPU report, so it will not be replaced: give another --out")
    check_destination(args.out, [], overwrite=True)
    outcomes: dict[str, StageResult] = {}
    start, device = time.monotonic(), "cpu" if args.cpu else "cuda"
    with tempfile.TemporaryDirectory() as work:
        for title, (arguments, needs) in _stages(args.model).items():
            if needs and outcomes[needs].verdict != "passed":
                outcomes[title] = StageResult(
                    "skipped",
                    outcomes[needs].reason if outcomes[needs].verdict == "skipped" else f"it needs {needs} to pass",
                )
            else:
                outcomes[title] = _run_stage(arguments, device, work)
            print(one_line(f"{title}: {outcomes[title]}"), flush=True)
            # After each stage, so that a Ctrl-C or a frozen machine loses nothing before it.
            heading = f"device {device}, {time.monotonic() - start:.0f} s"
            write_atomically(args.out, _markdown(heading, outcomes).encode(errors="replace"))
    print(f"Wrote {one_line(args.out)}")
    return int(any(outcome.verdict == "FAILED" for outcome in outcomes.values()))


def main(argv: Sequence[str] | None = None) -> int:
    description = (
        "Check the GPU path stage by stage, and write a report to paste into a bug report. Never run on a GPU."
    )
    parser = Parser(prog="diagnose.py", description=description)
    add = parser.add_argument
    add("--model", nargs="+", default=["T", "nano"], help="as for build_engines.py (default: T nano)")
    add("--cpu", action="store_true", help="rehearse the stages on tiny images, in Triton's interpreter")
    add("--out", type=Path, default=Path("gpu-report.md"), metavar="FILE", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    return report_errors(parser.prog, lambda: _diagnose(args))
