"""Give a traced function both modes of differentiation, to any order.

JAX has only a forward mode for `while_loop`, and only a reverse mode for `custom_vjp`. Here each
gets the other, built from the one that it has, so that no solver needs to know which it was.
Each derivative is converted in its turn, once it is asked for.
"""

import functools
from typing import Any

from .forward_only import with_reverse_mode
from .reverse_only import with_forward_mode


def in_both_modes(closed: Any, *, coloured: bool = True) -> Any:
    """The same jaxpr, if it has both already. Unless `coloured`, no sparsity is relied on."""
    convert = functools.partial(in_both_modes, coloured=coloured)
    return with_forward_mode(with_reverse_mode(closed, convert, coloured), convert)
