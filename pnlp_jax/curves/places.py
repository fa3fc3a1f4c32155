"""Where an arc ends: from the bracket that stopped it to an event, a fold or a bifurcation."""

from typing import NamedTuple

import numpy as np

from ..backend.trees import replace, take
from ..continuation import rank_loss, tolerances
from ..continuation.batches import (
    Derivatives,
    Examined,
    Query,
    settle_on_fold,
    settle_with_derivatives,
    stack,
)
from ..continuation.follow import Branch, End
from ..continuation.fritz_john import Sheet, System
from .arcs import Arc

_REACH = 10  # resolutions from a point; a multiple zero lies farther than its secant says


class Place(NamedTuple):
    w: np.ndarray
    sheet: Sheet
    label: int
    end: End
    grazes: bool = False
    loose: bool = False


class Locator(NamedTuple):
    system: System
    walls: np.ndarray
    width: int

    def examine(self, w: np.ndarray, sheet: Sheet) -> tuple[Examined, Derivatives]:
        query = Query.at_fixed_alpha(self.system, w, sheet, 0)
        query = replace(query, walls=np.broadcast_to(self.walls, query.walls.shape))
        return settle_with_derivatives(self.system, query, self.width)

    def start(self, w: np.ndarray, sheet: Sheet) -> Place:
        return self._sharpened([Place(w, sheet, -1, End.EVENT)], [tolerances.BRACKET])[0]

    def ends(self, arcs: list[Arc]) -> dict[Arc, Place]:
        """An arc whose end eludes Newton's method gets no place, and is sent back to get nearer."""
        places = {
            a: Place(a.state.w, a.state.sheet, int(a.state.label), End.EVENT, _grazes(a.state))
            for a in arcs
            if a.state.end == End.EVENT
        }
        # A branch that grazes the end of the interval has a fold there.
        wall = self.system.lam0_label
        grazing = [a for a, place in places.items() if place.grazes and place.label > wall]
        for arc in grazing:
            arc.state = replace(arc.state, beyond=arc.state.w)
        places |= self._folds([arc for arc in arcs if arc.state.end == End.FOLD] + grazing)
        sharpened = self._sharpened(list(places.values()), [a.state.resolution for a in places])
        places = dict(zip(places, sharpened, strict=True))
        for arc in arcs:
            if (state := arc.state).end != End.BIFURCATION:
                continue
            if place := self._bifurcation(state.w, state.sheet, state.resolution):
                places[arc] = place
                continue
            resolution = state.resolution / tolerances.REFINEMENT
            end = End.RUNNING if resolution > 10 * tolerances.LEAST_STEP else End.STALLED
            arc.state = replace(state, resolution=resolution, end=np.int64(end))
        return places

    def _folds(self, arcs: list[Arc]) -> dict[Arc, Place]:
        if not arcs:
            return {}
        states = stack([arc.state for arc in arcs])
        middle = (states.w + states.beyond) / 2
        query = Query.at_fixed_alpha(self.system, middle, states.sheet, 0)
        located, found = settle_on_fold(self.system, query, self.width)
        bracket = np.abs((states.w - states.beyond) / self.system.metric(middle)).max(axis=1)
        error = np.abs((located - middle) / self.system.metric(middle)).max(axis=1)
        # Outside a bracket lies another fold. A branch that grazes has no bracket.
        slack = np.where(states.end == End.FOLD, tolerances.SAME_POINT, tolerances.ROUGH)
        found &= error <= 0.7 * bracket + slack
        places = {}
        for k, arc in enumerate(arcs):
            state = arc.state
            if found[k]:
                places[arc] = Place(located[k], state.sheet, -1, End.FOLD)
            elif state.end == End.FOLD and state.careful:
                places[arc] = Place(state.w, state.sheet, -1, End.FOLD, loose=True)
            elif state.end == End.FOLD:
                arc.state = replace(state, careful=np.True_, end=np.int64(End.RUNNING))
        return places

    def _sharpened(self, places: list[Place], resolutions: list[float]) -> list[Place]:
        """Move each place that is a bifurcation as well onto it, as nothing else is sharp there."""
        if not places:
            return []
        matrices = self.examine(*stack([place[:2] for place in places]))[1].matrix
        sharp = list(places)
        for k, (w, sheet, label, *_) in enumerate(places):
            if rank_loss.may_lose_rank(matrices[k]):
                sharp[k] = self._bifurcation(w, sheet, resolutions[k], label) or places[k]
        return sharp

    def _bifurcation(
        self, w: np.ndarray, sheet: Sheet, resolution: float, label: int = -1
    ) -> Place | None:
        """The bifurcation beside w, unless an event lies between or `label` is not zero on it."""
        located = rank_loss.locate(self.system, sheet, w, _REACH * resolution)
        if located is None:
            return None
        points = self.examine(np.stack([w, located.w]), stack([sheet, sheet]))[0]
        before, there = take(points, 0), take(points, 1)
        signed = np.abs(points.values) > tolerances.ZERO * points.units
        # The walls hold even against a start that lies on one.
        outside = signed[1] & (there.values < 0)
        outside[: self.system.lam0_label + 1] = False
        passed = signed.all(axis=0) & (before.values * there.values < 0)
        if np.any((passed | outside) & self.system.watchable(sheet)):
            return None
        if label >= 0 and signed[1, label]:
            return None
        if (on_wall := ~signed[1, -2:]).any():
            located.w[-1] = self.walls[np.argmax(on_wall), 0]
        return Place(located.w, sheet, label, End.BIFURCATION, loose=not located.sharp)


def _grazes(state: Branch) -> bool:
    return bool(abs(state.slopes[state.label]) <= tolerances.GRAZING)
