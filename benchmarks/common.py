"""What the benchmarks share: timing in turns, tables, and the command line's shell."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

from unips.console import Parser, report_errors
from unips.errors import UntrainedWarning

Key = TypeVar("Key")
Rows = list[dict[str, Any]]


def time_interleaved(
    calls: Mapping[Key, Callable[[], Any]], repeats: int
) -> tuple[dict[Key, list[float]], dict[Key, Any]]:
    """Each call's seconds, and its last result. They take turns, so that a change in load hits them all alike."""
    times, results = {key: list[float]() for key in calls}, {}
    for _ in range(repeats):
        for key, call in calls.items():
            start = time.perf_counter()
            results[key] = call()
            times[key].append(time.perf_counter() - start)
    return times, results


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return (
            f"{value:.0e}"
            if 0 < abs(value) < 0.005
            else f"{value:.{0 if abs(value) >= 200 else 2 if abs(value) >= 1 else 3}f}"
        )
    return "" if value is None else str(value).replace("|", r"\|")


def table(rows: Rows, columns: Sequence[str] = ()) -> str:
    """As Markdown."""
    names = columns or list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([_cell(row.get(name)) for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def run_script(
    parser: Parser,
    measure: Callable[[argparse.Namespace], Rows],
    columns: Sequence[str] = (),
    failed: Callable[[dict[str, Any]], Any] = lambda row: False,
) -> NoReturn:
    parser.add_argument("--json", action="store_true", help="print only JSON: a list of rows")
    args = parser.parse_args()

    def run() -> int:
        warnings.simplefilter("ignore", UntrainedWarning)
        rows = measure(args)
        print(json.dumps(rows, indent=2) if args.json else table(rows, columns))
        return int(any(map(failed, rows)))

    sys.exit(report_errors(parser.prog, run, quiet=True))
