"""The benchmarks' rows, what each says of how it was measured, and their tables."""

import platform
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import rasterio

from unips.host.machine import cpu_name, default_threads
from unips.inference.backends import cuda

Row = dict[str, Any]
Rows = list[Row]

PACKAGES = "unips numpy torch triton openvino onnxruntime onnxruntime-gpu tensorrt-cu13 tensorrt-rtx orthority"
# Each unit has the endings of the columns that are in it. Other columns are counts or names.
UNITS = {
    "µs": ("_microseconds",),
    "GMAC/s": ("gmac_per_second", "cpu_peak"),
    "requests/s": ("per_second",),
    "s": ("seconds", "fastest", "slowest", "p50", "p95", "p99"),
    "ms": ("_ms",),
    "MB": ("_mb",),
    "GB": ("gb",),
    "dB": ("psnr", "db_from_untiled", "db_lost"),
    "degrees": ("sam",),
    "%": ("percent",),
    "×": ("speedup", "against_gdal", "against_orthority", "_share", "work_on_default_tiles", "steps_worth"),
    "share of the range": ("error",),
    "pixels": ("size", "halo"),
}
_NOT_COLUMNS = "setting", "units", "stages", "note"


@cache
def machine() -> Row:
    """The hardware and the software that a figure comes from."""
    installed = {each.name.replace("_", "-"): each.version for each in metadata.distributions()}
    versions = {name: installed[name] for name in PACKAGES.split() if name in installed}
    versions |= {"GDAL": rasterio.__gdal_version__, "Python": platform.python_version()}
    gpu = None if cuda.why_unavailable() else cuda.call("cudaGetDeviceProperties", 0).name.decode().strip("\0")
    return {"cpu": cpu_name(), "gpu": gpu, "threads": default_threads(), "versions": versions}


def labelled(row: Row, **setting: Any) -> Row:
    """The row with its `units`, and its `setting`: the machine, and the model and size that are given."""
    found = ((name, unit) for unit, endings in reversed(UNITS.items()) for name in row if name.endswith(endings))
    return row | {"setting": machine() | setting, "units": dict(found)}


def describe(setting: Row) -> str:
    """The machine as a phrase, such as "2 threads of AMD EPYC"."""
    threads = f"{setting['threads']} thread{'s' * (setting['threads'] > 1)} of {setting['cpu']}"
    return f"{setting['gpu']} and {threads}" if setting["gpu"] else threads


def _caption(setting: Row) -> str:
    versions = ", ".join(" ".join(each) for each in setting["versions"].items())
    return f"Model: {setting['model']}. Size: {setting['size']}. On {describe(setting)}, with {versions}."


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        digits = 0 if abs(value) >= 200 else 2 if abs(value) >= 1 else 3
        return f"{value:.0e}" if 0 < abs(value) < 0.001 else f"{value:.{digits}f}"
    return "" if value is None else str(value).replace("|", r"\|")


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def markdown(rows: Iterable[Row]) -> Iterator[str]:
    """The lines of the rows' tables, each as soon as its row comes. Another setting or column starts a new table.

    A row's `note`, and the table of its `stages`, follow at the end.
    """
    names, setting, notes, stages = list[str](), None, dict[str, None](), Rows()
    for row in rows:
        own = [name for name in row if name not in _NOT_COLUMNS]
        if row["setting"] != setting or not set(own) <= set(names):
            yield from [""] * bool(names)
            names, setting, units = own, row["setting"], row["units"]
            yield from (_caption(setting), "")
            yield _line(f"{name} ({units[name]})" if name in units else name for name in names)
            yield _line(["---"] * len(names))
        yield _line(_cell(row.get(name)) for name in names)
        notes |= dict.fromkeys([row["note"]] if "note" in row else [])
        stages += row.get("stages", [])
    for note in notes:
        yield from ("", note)
    if stages:
        yield from ("", *markdown(stages))


def percentiles(seconds: Sequence[float]) -> Row:
    """The median and the 95th percentile. Of a few runs, the latter is close to the slowest."""
    return {f"p{rank}": float(np.percentile(seconds, rank)) for rank in (50, 95)}
