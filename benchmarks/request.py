"""A whole request on real imagery, from arrays to an array, and the time of each of its stages."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from imagery import read_crop
from tables import Rows, labelled, percentiles

from unips import Sharpener
from unips.errors import ignoring_warnings
from unips.inference.sampler import Sampler
from unips.jobs.tiles import job

FIRST_PASS, AROUND, WHOLE = "the first pass", "the rest: the network's inputs and the result", "the whole request"
TIMED = {FIRST_PASS: (job, "gather_statistics"), "MiT": (Sampler, "mapping"), "the bridge": (Sampler, "sample")}


def request_stages(sharpener: Sharpener, model: str, size: int, steps: int, repeats: int) -> Rows:
    """One tile of the sample, so that no two stages overlap."""
    (pan, ms), times = read_crop(size), defaultdict[str, list[float]](list)

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            times[stage].append(time.perf_counter() - start)
            return result

        return call

    with ignoring_warnings(), ExitStack() as stack:  # The sample's clouds set its bands apart.
        sharpener(pan, ms, min(steps, 2), tile=max(size, 64))
        for stage, (owner, name) in TIMED.items():
            stack.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        for _ in range(repeats):
            timed(WHOLE, sharpener)(pan, ms, steps, tile=max(size, 64))
    whole = times.pop(WHOLE)
    times[AROUND] = [total - sum(parts) for total, *parts in zip(whole, *times.values(), strict=True)]
    times[WHOLE] = whole
    setting = f"{model} on {sharpener.backend}, with steps={steps}"
    return [
        labelled(
            {"stage": stage, **percentiles(each), "percent": 100 * statistics.median(each) / statistics.median(whole)},
            model=setting,
            size=f"a {size}² request of four Landsat 8 bands",
        )
        for stage, each in times.items()
    ]
