"""Progress bars."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def bar(action: str, total: int | None, unit: str = " rows") -> Iterator[Callable[[float], object]]:
    """Gives a function that moves a bar on by so much. The bar shows only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    import tqdm  # A script that runs one search after another should not wait for it.

    with tqdm.tqdm(desc=action, total=total, unit=unit, unit_scale=True, leave=False) as shown:
        yield shown.update
