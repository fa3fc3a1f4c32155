"""Which rows one call of `soften` takes, and the price of each."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.trees import Packing, is_numeric, is_traced, lists_to_arrays
from .problem import frozen
from .selection import Directory, checked_names


class Prices(eqx.Module):
    weight: Any  # an array, or a dict of them by name
    only: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, weight: Any, only: Any) -> "Prices":
        weight = dict(_by_name(weight)) if isinstance(weight, Mapping) else _checked(weight)
        if isinstance(weight, dict):
            checked_names(list(weight), "weight")
        return cls(weight, None if only is None else checked_names(only, "only"))

    @property
    def takes_all(self) -> bool:
        return self.only is None and not isinstance(self.weight, dict)

    def of_rows(self, rows: dict[str, Packing], labels: list[str]) -> tuple[np.ndarray, Any]:
        """Which of the rows of g and h are taken, and a price for every row."""
        count, places = len(labels), np.arange(len(labels))
        find = None if self.takes_all else _Finder(rows, labels)
        if find and self.only:
            named = (find(name, "only").tolist() for name in self.only)
            places = np.array(list(dict.fromkeys(row for group in named for row in group)), int)
        if find and isinstance(self.weight, dict):
            groups = [(find(k, "weight"), v, f"weight[{k!r}]") for k, v in self.weight.items()]
            groups.sort(key=lambda group: -len(group[0]))  # so a narrower name has the last word
        else:
            is_for_all = len(places) != np.size(self.weight) == count
            groups = [(np.arange(count) if is_for_all else places, self.weight, "weight")]
        prices, is_priced = np.zeros(count), np.zeros(count, bool)
        for group, weight, name in groups:
            prices, is_priced[group] = _written(prices, group, weight, name), True
        if self.only is None:
            return is_priced, prices
        for row in places[~is_priced[places]][:1]:
            raise ValueError(f"`only` takes {labels[row]}, but `weight` has no price for it.")
        return np.isin(np.arange(count), places), prices


class _Finder:
    def __init__(self, rows: dict[str, Packing], labels: list[str]):
        self._directory = Directory(rows, labels)
        self._whole = dict(
            zip("gh", np.split(np.arange(len(labels)), [rows["g"].size]), strict=True)
        )

    def __call__(self, name: str, argument: str) -> np.ndarray:
        # A row may be called "h" itself, if there are no equalities.
        if name in self._whole and (len(self._whole[name]) or name not in self._directory):
            return self._whole[name]
        return self._directory.find(name, f"`{argument}` names no row of `g` or `h`:")


def _written(prices: Any, rows: np.ndarray, weight: Any, name: str) -> Any:
    if np.size(weight) not in (1, len(rows)):
        raise ValueError(
            f"`{name}` has {np.size(weight)} entries for {len(rows)} rows. Give one number, or one "
            "for each row."
        )
    if is_traced((prices, weight)):
        return jnp.asarray(prices).at[rows].set(jnp.ravel(weight))
    prices[rows] = np.ravel(weight)
    return prices


def _by_name(weights: Mapping, stem: str = "") -> Iterator[tuple[str, Any]]:
    for key, weight in weights.items():
        if isinstance(weight, Mapping):
            yield from _by_name(weight, f"{stem}{key}.")
        else:
            yield f"{stem}{key}", _checked(weight)


def _checked(given: Any) -> Any:
    weight = frozen(lists_to_arrays(list(given) if type(given) is tuple else given, "weight"))
    is_real = is_numeric(weight) and jnp.result_type(weight).kind != "c"
    if not (is_real and (is_traced(weight) or np.all(np.isfinite(weight) & (weight > 0)))):
        raise ValueError(
            f"`weight` must hold positive, finite numbers, but it holds {given!r}. To keep rows "
            "hard, name the others in `only`."
        )
    return weight
