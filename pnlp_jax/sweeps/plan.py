"""How a pool is laid out for a problem and a device."""

from typing import NamedTuple

from ..backend import devices
from ..linalg.dense import LARGEST_INVERTED
from ..model.rows import Rows
from ..model.width import FEWEST_LANES, fitting, lanes_for
from .neighbours import ANCHORS

_MAX_SLOPES = 16  # with more parameters, a neighbour's solution is used without its tangent
_LARGEST_IN_LANES = 16  # of unrelated dense quadratic programs, which only factorise
_IN_TURN = 32
_RECORD_VECTORS = 4
# Progress and Ctrl-C come between chunks. Each solves anchors anew, so it must not be tiny.
_ENTRIES_OF_CHUNK, _LEAST_CHUNK = 2**25, 256


class Plan(NamedTuple):
    lanes: int  # of the corrector and the path
    full_lanes: int
    in_turn: int  # up to this many rows, the full solver takes one after another
    fewest_on_path: int  # fewer rows than this go straight to the full solver
    anchors: int  # the rows that are solved from the guess; 0 if none starts from a neighbour
    slopes: int

    @classmethod
    def of(cls, rows: Rows, related: bool) -> "Plan":
        model, (count, d) = rows.shared.model, rows.own.alpha.shape
        n, lanes = model.layout.variables, lanes_for(model, count)
        slopes = d if related and d <= _MAX_SLOPES else 0
        if not devices.is_cpu():
            return cls(lanes, lanes, 1, 0, ANCHORS * related, slopes)
        if not related and rows.is_quadratic:
            # The full solver is rarely needed here, and compiles in half the time without lanes.
            is_large = model.program.structure is None and n > _LARGEST_IN_LANES
            return cls(1 if is_large else lanes, 1, count, 0, 0, 0)
        if not related:
            return cls(lanes, lanes, FEWEST_LANES, 0, 0, 0)
        # A full solve of a large problem costs as much as dozens of other rows.
        is_small = n <= LARGEST_INVERTED
        fewest_on_path = _IN_TURN * (is_small and not rows.is_quadratic)
        full_lanes = lanes_for(model, min(count, 4 * _IN_TURN))
        return cls(lanes, full_lanes, _IN_TURN, fewest_on_path, ANCHORS if is_small else 1, slopes)


def rows_that_fit(rows: Rows, related: bool) -> int:
    """The most that one pool may keep records of, and a CPU solves in some seconds."""
    model, d = rows.shared.model, rows.own.alpha.shape[1]
    vectors = _RECORD_VECTORS + Plan.of(rows, related).slopes
    numbers = vectors * (2 * model.layout.variables + model.layout.constraints) + 2 * d
    fit = fitting(model, 2 * (numbers + rows.own_matrices * model.matrix_entries))
    brief = max(_ENTRIES_OF_CHUNK // model.matrix_entries, _LEAST_CHUNK)
    return min(fit, brief) if devices.is_cpu() else fit
