#!/usr/bin/env python3
"""Run every benchmark, and write one report with its tables and charts, the hardware and the versions."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import charts
from tables import Rows, describe, machine, markdown

from unips.console import Parser, report_errors
from unips.errors import last_error
from unips.inference.backends import cuda
from unips.storage.atomic import make_folder

HERE = Path(__file__).parent
_ONE = "--guidance 0 --backend native --no-reuse --no-stages --repeats 1"
SECTIONS = {
    "latency": ["latency.py --model T"],
    "nano": ["latency.py"],
    "variants": [f"latency.py --model {model} {_ONE}" for model in "SBL"],
    "sizes": [
        *(f"latency.py --model {model} --size {size} {_ONE} --no-eager" for model in "TSBL" for size in (512, 1024)),
        *(f"latency.py --model {model} --batch 4 {_ONE} --no-eager" for model in "TSBL"),
    ],
    "scene": ["scene.py --steps 1 --repeats 3", "scene.py --ratio 4 --steps 1 --repeats 3"],
    "growth": ["scene.py --megapixels 6 60 600 --steps 1"],
    "kernels": ["costs.py kernels", "costs.py kernels --model T"],
    "launches": ["launches.py"],
    "tiles": ["scene.py --megapixels 20 --steps 1 --tiles 256 384 512 768 --no-peers --repeats 3"],
    "landsat": ["scene.py --megapixels 240 --bands 7 --collar --steps 1 --no-peers"],
    **{part: [f"costs.py {part}"] for part in ("stages", "host", "small", "sharing", "halos", "start")},
    "serving": ["serving.py --clients 1 --requests 5"],
    "plain": ["serving.py --plain --clients 1 4 --requests 4", "serving.py --plain --model nano --clients 1 4"],
    "concurrency": ["serving.py --model nano --size 128"],
    "fairness": ["serving.py --model nano --size 1024 --behind 8"],
    "soak": ["soak.py"],
}
# The exporter's flags, and the back ends that then run the bundle.
GPU_BUILDS = {
    "plugins": ("--target tensorrt", "tensorrt"),
    "standard ops": ("--target tensorrt --standard-ops", "tensorrt"),
    "RTX": ("--target tensorrt-rtx", "tensorrt-rtx"),
    "no engines": ("--target cpu", "torch onnxruntime-cuda onnxruntime-tensorrt"),
}


class Report:
    """Written again after each section, so that a failure or a Ctrl-C loses nothing before it."""

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self.folder, self.failed = folder, False
        self.machine = describe(machine())
        self.parts = ["# unips benchmarks", f"On {self.machine}."]

    def add(self, text: str, is_shown: bool = True) -> None:
        if is_shown:
            print(text, end="\n\n", flush=True)
        self.parts.append(text)
        (self.folder / "report.md").write_text("\n\n".join(self.parts) + "\n", "utf-8")

    def run(self, *command: str | Path) -> subprocess.CompletedProcess[str]:
        """Run a script, and show its stderr as it comes. That is where it prints its rows."""
        with tempfile.TemporaryFile("w+") as output:
            with subprocess.Popen(
                [sys.executable, *command], stdout=output, stderr=subprocess.PIPE, text=True
            ) as child:
                errors = ""
                for line in child.stderr or ():
                    print(line, end="", flush=True)
                    errors += line
            output.seek(0)
            result = subprocess.CompletedProcess(command, child.returncode, output.read(), errors)
        if result.returncode:
            self.failed = True
            self.add(f"**Failed:** {last_error(result.stderr or result.stdout)}")
        return result

    def transcript(self, title: str, *command: str | Path) -> bool:
        self.add(f"## {title}")
        result = self.run(*command)
        self.add(f"```\n{result.stdout.strip()}\n```")
        return not result.returncode

    def measure(self, command: str, *extra: str | Path) -> Rows:
        script, *flags = command.split()
        return json.loads(self.run(HERE / script, *flags, *extra, "--json").stdout or "[]")

    def publish(self, name: str, rows: Rows) -> None:
        if rows:
            (self.folder / f"{name}.json").write_text(json.dumps(rows, indent=2))
            self.add("\n".join(markdown(rows)), is_shown=False)

    def section(self, name: str, commands: list[str]) -> Rows:
        self.add(f"## {name}\n\n```sh\n" + "".join(f"python benchmarks/{command}\n" for command in commands) + "```")
        rows = [row for command in commands for row in self.measure(command)]
        self.publish(name, rows)
        return rows


def on_cpu(report: Report, names: list[str]) -> None:
    for name in names:
        rows = report.section(name, SECTIONS[name])
        if rows and (draw := {"latency": charts.ladder, "scene": charts.quality}.get(name)):
            draw(rows, report.folder / f"{draw.__name__}.png", report.machine)
            report.add(f"![{name}]({draw.__name__}.png)")


def _time_build(report: Report, model: str, build: str) -> Rows:
    flags, backends = GPU_BUILDS[build]
    with tempfile.TemporaryDirectory() as bundle:
        export = "-m", "unips_export", "--model", model, *flags.split(), "--out", bundle
        if not report.transcript(f"Building {model}: {build}", *export):
            return []
        rows = report.measure(
            f"latency.py --no-memory --no-reuse --no-stages --repeats 5 --backend {backends}", "--model", bundle
        )
    return [{"build": build} | row | {"model": model, "setting": row["setting"] | {"model": model}} for row in rows]


def on_gpu(report: Report) -> None:
    """Never run on a GPU."""
    reason, tests = cuda.why_unavailable(), HERE.parent / "tests"
    parity = [tests / "gpu"]
    if not reason:  # with no GPU these would pass in the interpreter, which `make test` already shows
        parity += [tests / "kernels" / name for name in ("test_kernels.py", "test_paper_layers.py")]
    report.transcript("Parity of the kernels and the engines", "-m", "pytest", "-q", "-rsfEP", *parity)
    if reason:
        report.add(f"The benchmarks are skipped: {reason}")
        return
    describe = "import torch; print(torch.cuda.get_device_name(), 'with CUDA', torch.version.cuda)"
    report.transcript("The GPU, as PyTorch sees it", "-c", describe)
    report.section("kernels", ["kernels.py"])
    for model in ("nano", "T"):
        report.publish(f"{model}-latency", [row for build in GPU_BUILDS for row in _time_build(report, model, build)])


def run(args: argparse.Namespace) -> int:
    report = Report(args.out or Path("build", "gpu" if args.gpu else "bench"))
    if args.gpu:
        on_gpu(report)
    else:
        on_cpu(report, args.only)
    print(f"Wrote {report.folder / 'report.md'}")
    return int(report.failed)


if __name__ == "__main__":
    parser = Parser(prog="report.py", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="NAME", help=", ".join(SECTIONS))
    add("--gpu", action="store_true", help="instead, check and time the GPU path")
    add("--out", type=Path, metavar="DIR", help="(default: build/bench, or build/gpu)")
    arguments = parser.parse_args()
    sys.exit(report_errors(parser.prog, lambda: run(arguments)))
