"""Telling apart the views of a stereo order, whose files differ only in the time that their names give."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import TypeVar

# One view's PAN and MS can be stamped a second apart. The satellite needs far longer to turn for the next view.
SAME_VIEW = timedelta(seconds=5)

Files = TypeVar("Files")


def split_views(
    images: Mapping[tuple[str, str], Files], times: Mapping[str, datetime | None]
) -> dict[str, dict[str, Files]]:
    """Group `images`, keyed by time stamp and kind, into views, keyed by their first stamp and then by kind.

    `times` has each stamp's time. Stamps that give none are paired in alphabetical order.
    """
    views: dict[str, dict[str, Files]] = {}
    first = ""
    for stamp, kind in sorted(images, key=lambda key: (times[key[0]] or datetime.min, key)):
        start, time = times.get(first), times[stamp]
        if not views or kind in views[first] or (start and time and time - start > SAME_VIEW):
            first = stamp
        views.setdefault(first, {})[kind] = images[stamp, kind]
    return views
