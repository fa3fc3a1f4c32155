"""Progress bars for the work that the host drives."""

import sys

from tqdm.auto import tqdm


def progress_bar(show: bool | None, unit: str, total: int | None = None) -> tqdm:
    """By default the bar shows only to a person, and only once a run has taken a while."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    disable = not (watched if show is None else show)
    return tqdm(total=total, unit=f" {unit}", disable=disable, leave=False, delay=0 if show else 2)
