"""Results as a JSON manifest and a table of arrays, and back.

A record is stored under the name of its class and those of its fields, so both belong to the
file format. Decoding imports nothing and calls no constructor of the user's.
"""

import collections
import dataclasses
import enum
import functools
import sys
from collections.abc import Iterator
from typing import Any, NoReturn, cast

import equinox as eqx
import jax
import numpy as np

from ..backend.trees import Packing, is_traced
from ..model.layout import KinkGroup, Layout
from ..model.program import Program

# Equal arrays up to this size are stored once, as each member of a zip file has an overhead.
_SMALL = 256
_RENAMED = {  # classes that older files know by another name
    "_Walkers": "OpenEdges",
    "Walkers": "OpenEdges",
    "WithPoles": "WithRelativeLengths",
}
_RENAMED_FIELDS = {"Adequacy": {"atlas": "_atlas", "region": "_region"}}  # and their fields
# What decoding raises if a manifest is not as it was written.
DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RecursionError)


class Detached:
    """Stands for the functions of a model that was loaded without its problem."""

    # As in `Program`.
    structure, lifting, is_reverse_only, has_loop, is_plain = None, None, False, False, False

    def __call__(self, *_: Any) -> NoReturn:
        raise RuntimeError(
            "This needs the problem's functions, but the result was loaded without them. "
            "Use pn.load(path, problem). A pickled result keeps only functions that can be "
            "imported; give it others through pn.save and pn.load."
        )

    degrees = __call__


def _descendants(base: type) -> Iterator[type]:
    child: type
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "pnlp_jax"


def record_classes() -> set[type]:
    """Those of our classes that a file may name. One that is saved needs a name of its own."""
    known = *_descendants(eqx.Module), *_descendants(enum.IntEnum), Layout, KinkGroup
    return set(filter(_is_ours, known))


def _is_left_out(record: Any, field: dataclasses.Field) -> bool:
    value = getattr(record, field.name)
    if "dispensable" in field.metadata:
        try:
            Encoder()(value)
        except TypeError:
            return True
    return (
        "later" in field.metadata and type(value) is type(field.default) and value == field.default
    )


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[Any, str] = {}
        self._alive: list[Any] = []  # so that no id is used twice

    def __call__(self, item: Any) -> Any:
        if isinstance(item, enum.Enum) and _is_ours(type(item)):
            return {"enum": type(item).__name__, "value": item.value}
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            is_jax = isinstance(item, jax.Array)
            return {"array": self._store(item), "jax": is_jax, "axes": list(item.shape)}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, Program | Detached):
            return {"program": None}
        if isinstance(item, Packing):
            return self._packing(item)
        if isinstance(item, jax.ShapeDtypeStruct):
            return {"shape": item.shape, "dtype": np.dtype(item.dtype).name}
        return self._container(item)

    def _store(self, array: Any) -> str:
        if is_traced(array):
            raise TypeError("A result cannot be saved under jit, vmap or grad. Save it outside.")
        values = np.asarray(array)
        key = (values.dtype, values.shape, values.tobytes()) if values.size <= _SMALL else id(array)
        if key not in self._names:
            self._alive.append(array)
            self._names[key] = f"a{len(self.arrays)}"
            self.arrays[self._names[key]] = values
        return self._names[key]

    def _packing(self, packing: Packing) -> Any:
        pairs = zip(packing.shapes, packing.dtypes, strict=True)
        tree = packing.assemble(jax.ShapeDtypeStruct(s, np.dtype(t or float)) for s, t in pairs)
        return {"packing": self(tree), "names": self(packing.names)}

    def _container(self, item: Any) -> Any:
        kind = type(item)
        if kind in (list, tuple):
            return {kind.__name__: [self(entry) for entry in item]}
        if kind in (dict, collections.OrderedDict):
            return {kind.__name__: [[self(key), self(value)] for key, value in item.items()]}
        if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
            names = getattr(kind, "_fields", None) or [
                f.name for f in dataclasses.fields(kind) if not _is_left_out(item, f)
            ]
            fields = {name: self(getattr(item, name)) for name in names}
            if _is_ours(kind):
                return {"record": kind.__name__, "fields": fields}
            declared = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            static = [field.name for field in declared if field.metadata.get("static")]
            return {"foreign": [kind.__module__, kind.__qualname__, static], "fields": fields}
        if callable(item) or isinstance(item, np.dtype):
            return f"<{getattr(item, '__name__', kind.__name__)}>"  # code is not saved
        raise TypeError(
            f"A {kind.__name__} cannot be saved without pickle. Build `u` and `alpha` from "
            "arrays, dicts, tuples, named tuples, dataclasses or Equinox modules."
        )


class Decoder:
    def __init__(self, arrays: dict[str, np.ndarray], max_entries: int):
        self._arrays, self._max_entries = arrays, max_entries
        self._classes = {kind.__name__: kind for kind in record_classes()}

    def _class_named(self, name: str) -> type:
        return self._classes[_RENAMED.get(name, name)]

    def __call__(self, item: Any) -> Any:
        match item:
            case {"array": name, "jax": is_jax}:
                array = self._arrays[name]
                if (axes := tuple(item.get("axes", array.shape))) != array.shape:
                    raise ValueError(f"{name} has shape {array.shape}, but was saved with {axes}")
                array = array.copy() if array.size <= _SMALL else array  # its users may write to it
                return on_device(array) if is_jax else array[()]
            case {"enum": name, "value": value}:
                return self._class_named(name)(value)
            case {"program": _}:
                return Detached()
            case {"shape": shape, "dtype": dtype}:
                if np.prod(shape, dtype=float) > self._max_entries:
                    raise ValueError(f"it declares a shape of {shape}, beyond the limit")
                return np.broadcast_to(np.zeros((), dtype), shape)
            case {"packing": tree, "names": names}:
                return self._packing(self(tree), self(names))
            case {"list": entries}:
                return [self(entry) for entry in entries]
            case {"tuple": entries}:
                return tuple(self(entry) for entry in entries)
            case {"dict": pairs}:
                return {self(key): self(value) for key, value in pairs}
            case {"OrderedDict": pairs}:
                return collections.OrderedDict((self(key), self(value)) for key, value in pairs)
            case {"record": name, "fields": fields}:
                renamed = _RENAMED_FIELDS.get(name, {})
                fields = {renamed.get(key, key): value for key, value in fields.items()}
                return filled(self._class_named(name), self._fields(fields))
            case {"foreign": [module, name, static], "fields": fields}:
                return _foreign(module, name, tuple(static), self._fields(fields))
            case dict() | list():
                raise ValueError("its manifest has an entry of an unknown kind")
        return item

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self(value) for name, value in fields.items()}

    def _packing(self, tree: Any, names: Any) -> Packing:
        packing = Packing.of(tree, keep_integers=True)
        return dataclasses.replace(packing, names=names)


def on_device(array: np.ndarray) -> Any:
    """Unless JAX would silently round it, for want of float64."""
    fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if fits else array[()]


def filled(kind: type, fields: dict[str, Any]) -> Any:
    fields = {f.name: f.default for f in dataclasses.fields(kind) if "later" in f.metadata} | fields
    if set(fields) != {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"its {kind.__name__} has other fields than this release expects")
    record: Any = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


def _foreign(module: str, name: str, static: tuple[str, ...], fields: dict[str, Any]) -> Any:
    """The user's own container if its class is defined by now, else a stand-in with its fields."""
    kind: Any = sys.modules.get(module)
    for part in name.split("."):
        kind = vars(kind).get(part) if hasattr(kind, "__dict__") else None
    # A file can name any class. Only a container of arrays is ever made, and nothing else is tried.
    if isinstance(kind, type) and jax.tree_util.is_tree_node(kind):
        if issubclass(kind, tuple) and getattr(kind, "_fields", None) == tuple(fields):
            return tuple.__new__(kind, fields.values())
        if dataclasses.is_dataclass(kind):
            return filled(kind, fields)
    return _stand_in(module, name, tuple(fields), static)(*fields.values())


@functools.cache
def _stand_in(module: str, name: str, fields: tuple[str, ...], static: tuple[str, ...]) -> type:
    short = name.rpartition(".")[2]
    if static:  # in a named tuple, a static number would pass for a variable
        kind = dataclasses.make_dataclass(short, fields, frozen=True)
        jax.tree_util.register_dataclass(kind, [f for f in fields if f not in static], static)
    else:
        kind = cast(type, collections.namedtuple(short, fields, rename=True))
    kind.__module__, kind.__qualname__ = module, name  # to be saved again as the user's class
    return kind
