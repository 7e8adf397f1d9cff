"""The README's two charts, from the benchmarks' rows."""

from pathlib import Path

from matplotlib.figure import Figure
from tables import Rows

PEER, OURS, INEXACT = "#9aa3ad", "#1f6fb2", "#8fbfe6"
RUNGS = {
    ("torch-eager", "fp32", True): "Eager PyTorch",
    ("torch-compile", "fp32", True): "torch.compile",
    ("torch-compile", "bf16", True): "torch.compile, bf16",
    ("plain-openvino", "fp32", True): "Plain ONNX export on OpenVINO",
    ("openvino", "fp32", True): "+ hoisting, merged norms, folded attention",
    ("openvino", "bf16", True): "The same in bf16",
    ("native", "fp32", True): "+ Winograd and fused kernels (the default)",
    ("native", "bf16", True): "+ --precision bf16",
    ("native", "fp32", False): "+ --reuse (not exact)",
}


def ladder(rows: Rows, path: Path, machine: str) -> None:
    found = {(row["backend"], row["precision"], row["exact"]): row for row in rows if not row["guidance"]}
    shown = {label: found[key] for key, label in RUNGS.items() if key in found}
    colours = [PEER if "-" in row["backend"] else OURS if row["exact"] else INEXACT for row in shown.values()]
    figure = Figure((8, 3.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(shown), [row["seconds"] for row in shown.values()], color=colours)
    axes.bar_label(bars, ["{seconds:.1f} s, {speedup:.1f}×".format(**row) for row in shown.values()], padding=4)
    axes.set(xlabel=f"Seconds, on {machine}", title="{model}, one {size}² image, {steps} steps".format(**rows[0]))
    axes.invert_yaxis()
    axes.margins(x=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def quality(rows: Rows, path: Path, machine: str) -> None:
    figure = Figure((8, 3.2), layout="constrained")
    axes = figure.subplots()
    for row in [row for row in rows if row["ratio"] == rows[0]["ratio"]]:
        point, ours = (row["seconds"], row["psnr"]), row["tool"].startswith("unips")
        axes.scatter(*point, s=60, color=OURS if ours else PEER)
        label = "{tool}\n{seconds:.1f} s, {psnr:.1f} dB".format(**row).replace(" --steps 1\n", "\n")
        offset, side = (8, "bottom") if ours else (-8, "top")  # apart, since their times may be close
        axes.annotate(label, point, (0, offset), textcoords="offset points", ha="center", va=side)
    title = "{megapixels:g} megapixels of Landsat 8, {bands} bands, file to file".format(**rows[0])
    axes.set(xscale="log", xlabel=f"Seconds, on {machine}", ylabel="PSNR by Wald's protocol, dB", title=title)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}")
    axes.margins(0.12, 0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
