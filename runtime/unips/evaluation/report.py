"""Scores as a table, as JSON or CSV, and as a sheet of crops."""

import csv
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from unips.evaluation.pictures import SheetStretch
from unips.evaluation.protocol import FULL, NDVI, REDUCED, TrialScores
from unips.storage.atomic import write_atomically, write_json

Row = dict[str, Any]
COLUMNS = *REDUCED, *FULL, NDVI
TITLES = "PSNR", "SSIM", "SAM", "ERGAS", "Q2n", "D_lambda", "D_s", "QNR", "HQNR", "D_rho", "NDVI"
CROP = 128


def rows_of(name: str, outcome: TrialScores) -> list[Row]:
    """One row for each method. A score that is undefined for this pair is None."""
    return [
        {"scene": name, "method": method, **{c: s[c] if math.isfinite(s.get(c, math.nan)) else None for c in COLUMNS}}
        for method, s in outcome.scores.items()
    ]


def mean_rows(rows: list[Row]) -> list[Row]:
    def mean(method: str, column: str) -> float | None:
        values = [row[column] for row in rows if row["method"] == method and row[column] is not None]
        return sum(values) / len(values) if values else None

    methods = dict.fromkeys(row["method"] for row in rows)
    return [{"scene": "mean", "method": method, **{c: mean(method, c) for c in COLUMNS}} for method in methods]


def table(rows: list[Row]) -> list[str]:
    width = max(len(row["scene"]) for row in rows) + 2
    lines = [f"{'':{width + 13}}" + "".join(f"{title:>9}" for title in TITLES)]
    for row in rows:
        cells = (f"{'-' if row[c] is None else format(row[c], '.3f'):>9}" for c in COLUMNS)
        lines.append(f"{row['scene']:{width}}{row['method']:13}" + "".join(cells))
    return lines


def _as_text(name: str) -> str:
    """Quote a name that begins like a formula, which a spreadsheet would otherwise run."""
    return f"'{name}" if name.startswith(tuple("=+-@\t\r")) else name


def write_scores(path: Path, rows: list[Row], as_csv: bool) -> None:
    if not as_csv:
        write_json(path, rows)
        return
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows(row | {"scene": _as_text(row["scene"])} for row in rows)
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def sheet_rows(name: str, outcome: TrialScores) -> list[dict[str, Image.Image]]:
    """A central crop by each method, in its first three bands, and under each its error on one scale."""
    crop = np.s_[:, *(slice(max(n - CROP, 0) // 2, max(n - CROP, 0) // 2 + CROP) for n in outcome.truth.shape[1:])]
    bands = [2, 1, 0] if len(outcome.truth) >= 3 else [0]
    colours, truth = SheetStretch.fit(outcome.truth[bands]), outcome.truth[crop]
    errors = {method: np.abs(result[crop] - truth).mean(0, keepdims=True) for method, result in outcome.results.items()}
    scale = SheetStretch(np.zeros(1), np.array([np.percentile(np.nan_to_num(errors["cubic"]), 99) or 1]))
    return [
        {method: colours(result[crop][bands]) for method, result in outcome.results.items()}
        | {f"truth: {name}": colours(truth[bands])},
        {f"error of {method}": scale(error) for method, error in errors.items()},
    ]
