"""How results are pickled and copied. Traced functions cannot be pickled, so they are traced again.

Importing this module registers the rules with `copyreg`.
"""

import copy
import copyreg
import dataclasses
import pickle
from typing import Any

import jax
import numpy as np

from ..backend.trees import is_numeric, replace
from ..continuation.fritz_john import System
from ..fileformat.archive import MAX_BYTES
from ..fileformat.codec import Decoder, Detached, Encoder, filled, on_device, record_classes
from ..model.model import Model
from ..model.origin import Origin, is_remembered
from .attach import RESULTS

_RECORDS = (*RESULTS, System, Model)


class _Parcel:
    """A record on its way. `copy` and `pickle` share one rule, but treat its argument apart."""

    def __init__(self, record: Any):
        self.record = record

    def __deepcopy__(self, memo: dict) -> "_Parcel":
        if isinstance(model := self.record, Model):
            for part in filter(None, (model, model.moving)):
                memo |= {id(x): x for x in (part.program, part.constants)}  # type: ignore[attr-defined]
        return _packed(type(self.record), copy.deepcopy(_fields(self.record), memo))

    def __reduce__(self) -> tuple:
        record = self.record
        if isinstance(record, Model) and not isinstance(record.program, Detached):
            if not is_remembered(record):
                raise pickle.PicklingError("The problem holds functions that cannot be pickled.")
            return _retraced, (_detached(record), Origin.of(record))
        if isinstance(record, System) and not is_remembered(record.model):
            record = replace(record, model=_detached(record.model))
        if isinstance(record, RESULTS) and not _containers_can_travel(record):
            encode = Encoder()
            return _decoded, (encode(record), encode.arrays)
        fields = {name: _with_plain_arrays(value) for name, value in _fields(record).items()}
        return _packed, (type(record), fields)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _packed(kind: type, fields: dict[str, Any]) -> _Parcel:
    return _Parcel(filled(kind, fields))


def _opened(parcel: _Parcel) -> Any:
    return filled(type(parcel.record), _fields(parcel.record))


def _detached(model: Model) -> Model:
    moving = model.moving and replace(model.moving, program=Detached())
    return replace(model, program=Detached(), moving=moving)


def _retraced(bare: Model, origin: Origin) -> _Parcel:
    if (traced := origin.retraced(bare)) is None:
        return _Parcel(bare)
    moving = bare.moving and replace(traced.moving, inset=bare.moving.inset)
    return _Parcel(replace(bare, program=traced.program, constants=traced.constants, moving=moving))


def _containers_can_travel(result: Any) -> bool:
    """A class that is defined in a function cannot, and nor can a lambda in `alpha`."""
    leaves, structure = jax.tree.flatten(result, is_leaf=lambda node: isinstance(node, Model))
    others = [x.layout if isinstance(x, Model) else x for x in leaves if not is_numeric(x)]
    try:
        pickle.dumps((structure, others))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _decoded(manifest: Any, arrays: dict[str, np.ndarray]) -> _Parcel:
    return _Parcel(Decoder(arrays, MAX_BYTES)(manifest))


class _PlainArray:
    """JAX's arrays would be rounded in a process without float64, and its subclass of NumPy's
    arrays does not survive pickling."""

    def __init__(self, array: Any):
        self._array = array

    def __reduce__(self) -> tuple:
        restore = on_device if isinstance(self._array, jax.Array) else np.asarray
        return restore, (np.asarray(self._array),)


def _with_plain_arrays(value: Any) -> Any:
    def is_record(node: Any) -> bool:
        return isinstance(node, _RECORDS)

    def is_at_risk(leaf: Any) -> bool:
        if isinstance(leaf, jax.Array):
            return leaf.dtype in (np.float64, np.complex128)
        return isinstance(leaf, np.ndarray) and type(leaf) is not np.ndarray

    if not any(map(is_at_risk, jax.tree.leaves(value, is_record))):
        return value  # mapping would sort a dict
    return jax.tree.map(lambda x: _PlainArray(x) if is_at_risk(x) else x, value, is_leaf=is_record)


for _kind in record_classes():
    if issubclass(_kind, _RECORDS):
        copyreg.pickle(_kind, lambda record: (_opened, (_Parcel(record),)))
