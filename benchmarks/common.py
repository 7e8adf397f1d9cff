"""What the benchmarks share: timing in turns, and the command line's shell."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

from tables import Row, Rows, markdown

from unips.console import Parser, report_errors
from unips.errors import UntrainedWarning

Key = TypeVar("Key")


def timed_in_turns(
    calls: Mapping[Key, Callable[[], Any]], repeats: int, budget: float | None = None
) -> Iterator[tuple[Key, list[float], Any]]:
    """Each call's key, seconds and last result, as it finishes. They take turns, so a change in load hits all alike.

    With a `budget` in seconds, the rounds end early once it is spent, though never before the third.
    """
    times, began = {key: list[float]() for key in calls}, time.perf_counter()
    for number in range(1, repeats + 1):
        is_last = number == repeats or (budget is not None and number >= 3 and time.perf_counter() - began > budget)
        for key, call in calls.items():
            start = time.perf_counter()
            result = call()
            times[key].append(time.perf_counter() - start)
            if is_last:
                yield key, times[key], result
        if is_last:
            return


def time_interleaved(calls: Mapping[Key, Callable[[], Any]], repeats: int) -> dict[Key, list[float]]:
    """Each call's seconds, once all have finished."""
    return {key: seconds for key, seconds, _ in timed_in_turns(calls, repeats)}


def run_script(
    parser: Parser, measure: Callable[[argparse.Namespace], Iterable[Row]], only_in_json: Sequence[str] = ()
) -> NoReturn:
    """Print each row as it is measured. A row that counts `wrong` or `lost` answers makes the script fail."""
    parser.add_argument("--json", action="store_true", help="print a JSON list of rows, and the tables to stderr")
    args, rows = parser.parse_args(), Rows()

    def kept() -> Iterator[Row]:
        for row in measure(args):
            rows.append(row)
            yield {name: value for name, value in row.items() if name not in only_in_json}

    def run() -> int:
        warnings.simplefilter("ignore", UntrainedWarning)
        for line in markdown(kept()):
            print(line, file=sys.stderr if args.json else sys.stdout, flush=True)
        if args.json:
            print(json.dumps(rows, indent=2))
        return int(any(row.get("wrong") or row.get("lost") for row in rows))

    sys.exit(report_errors(parser.prog, run, quiet=True))
