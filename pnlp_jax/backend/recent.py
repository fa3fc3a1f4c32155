"""A bound on the traced and compiled code that a long-lived process keeps."""

import collections
import threading
from collections.abc import Hashable

from .routine import Routine

# Compiled code holds up to one memory mapping for every three operations that were traced, and
# Linux allows a process 65,530. This leaves half of them to the user.
_OPERATIONS_KEPT = 100_000
_LEAST_OPERATIONS = 200  # what even the smallest routine counts for
_FEWEST_KEPT = 12  # however large: one atlas or diagram takes turns among nearly so many


def _weight(routine: Routine) -> int:
    return max(routine.survey.operations, _LEAST_OPERATIONS)


class RecentRoutines:
    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Hashable, Routine] = collections.OrderedDict()
        self._lock = threading.Lock()
        self.get = self._kept.get

    def keep(self, key: Hashable, routine: Routine) -> Routine:
        """Mark it as the latest, and drop those that have gone unused the longest."""
        with self._lock:
            is_new = self._kept.pop(key, None) is None
            self._kept[key] = routine
            excess = sum(map(_weight, self._kept.values())) - _OPERATIONS_KEPT if is_new else 0
            while excess > 0 and len(self._kept) > _FEWEST_KEPT:
                excess -= _weight(self._kept.popitem(last=False)[1])
        return routine
