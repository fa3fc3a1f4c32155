"""How a chunk is worked on, by its problem and the device."""

from typing import NamedTuple

from ..backend import devices
from ..linalg.dense import LARGEST_INVERTED
from ..model.rows import Rows
from ..model.width import FEWEST_LANES, fitting, lanes_for
from .neighbours import COLD_STARTS

_MAX_SLOPES = 16  # with more parameters, a neighbour's solution is used without its tangent
_LARGEST_IN_LANES = 16  # of unrelated dense quadratic programs, which only factorise
_FEW_ROWS = 32  # so few do not repay the compiling of one more kernel
_RESULT_VECTORS = 4  # of the size of (x, y, z), that a row's result holds besides its slopes
# Progress and Ctrl-C come between chunks. Each has its own cold starts, so it must not be tiny.
_ENTRIES_OF_CHUNK, _LEAST_CHUNK = 2**25, 256


class Plan(NamedTuple):
    lanes: int  # of the corrector and the path
    full_lanes: int
    in_turn: int  # up to this many rows, the full solver takes one after another
    fewest_on_path: int  # fewer rows than this go straight to the full solver
    cold_starts: int  # the rows that are solved from the guess; 0 if none starts from a neighbour
    slopes: int  # the parameters in which tangents are kept
    is_patient: bool  # no row's way may depend on the others in its lanes

    @classmethod
    def of(cls, rows: Rows, related: bool) -> "Plan":
        model, (count, d) = rows.shared.model, rows.own.alpha.shape
        n, lanes = model.layout.variables, lanes_for(model, count)
        slopes = d if related and d <= _MAX_SLOPES else 0
        plain = cls(
            lanes,
            full_lanes=lanes,
            in_turn=1,
            fewest_on_path=0,
            cold_starts=COLD_STARTS * related,
            slopes=slopes,
            is_patient=not related,
        )
        if not devices.is_cpu():
            return plain
        if not related and rows.is_quadratic:
            # The full solver is rarely needed here, and compiles in half the time without lanes.
            is_large = not model.is_sparse and n > _LARGEST_IN_LANES
            return plain._replace(lanes=1 if is_large else lanes, full_lanes=1, in_turn=count)
        if not related:
            return plain._replace(in_turn=FEWEST_LANES)
        # A full solve of a large problem costs as much as dozens of other rows.
        is_small = n <= LARGEST_INVERTED
        return plain._replace(
            full_lanes=lanes_for(model, min(count, 4 * _FEW_ROWS)),
            in_turn=_FEW_ROWS,
            fewest_on_path=_FEW_ROWS * (is_small and not rows.is_quadratic),
            cold_starts=COLD_STARTS if is_small else 1,
        )


def rows_that_fit(rows: Rows, related: bool) -> int:
    """The most whose results fit the memory, and that a CPU solves in some seconds."""
    model, d = rows.shared.model, rows.own.alpha.shape[1]
    vectors = _RESULT_VECTORS + Plan.of(rows, related).slopes
    numbers = vectors * (2 * model.layout.variables + model.layout.constraints) + 2 * d
    fit = fitting(model, 2 * (numbers + rows.own_matrices * model.matrix_entries))
    brief = max(_ENTRIES_OF_CHUNK // model.matrix_entries, _LEAST_CHUNK)
    return min(fit, brief) if devices.is_cpu() else fit
