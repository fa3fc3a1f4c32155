"""A file whose arrays do not fit each other is refused."""

import collections
import json
import re

import equinox as eqx
import examples
import jax
import numpy as np
import pytest
from test_storage import VERSION_1, assert_same

import pnlp_jax as pn
from pnlp_jax.fileformat import archive

# Nothing else fixes their lengths, so only a file that states its shapes can show a change.
FREE = {"constants", "losses", "facets", "regions", "theta", "mu", "evidence"}


def array_entries(node, field="evidence"):
    """Each reference to an array in a manifest, with the name of the field that holds it."""
    if isinstance(node, dict) and "array" in node:
        yield field, node
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from array_entries(child, field if key in ("tuple", "dict", "list") else key)
    elif isinstance(node, list):
        for child in node:
            yield from array_entries(child, field)


@pytest.fixture
def accepted(monkeypatch):
    """The fields of a stored result that can be changed in a certain way and still be loaded."""

    def fields(name, change):
        manifest, arrays = archive.read(VERSION_1 / f"{name}.npz")
        found, seen = set(), collections.Counter()
        with monkeypatch.context() as patch:
            patch.setattr(archive, "read", lambda *_: (manifest, arrays))
            for field, entry in array_entries(manifest):
                seen[field] += 1
                own, entry["array"] = entry["array"], "changed"
                if seen[field] <= 2 and (changed := change(field, arrays[own])) is not None:
                    arrays["changed"] = changed
                    try:
                        pn.load("changed.npz")
                        found.add(field)
                    except pn.LoadError as error:
                        assert "damaged" in str(error)  # noqa: PT017
                entry["array"] = own
        return found

    return fields


@pytest.mark.parametrize("name", examples.TYPES)
def test_arrays_that_are_cut_short(name, accepted):
    assert (
        accepted(name, lambda _, array: array[:-1] if array.ndim and len(array) else None) <= FREE
    )


@pytest.mark.parametrize("name", ["Atlas", "Diagram"])
@pytest.mark.parametrize("shift", [10**6, -(10**6), 0.5])
def test_indices_that_lead_nowhere(name, shift, accepted):
    indices = "simplices|simplex_regions|regions?|facets|corners|sheets|ranges|offsets|curve"

    def moved(field, array):
        return array + shift if re.fullmatch(f"f|{indices}", field) and array.size else None

    assert accepted(name, moved) == {"f"}


def test_a_new_file_states_every_shape(tmp_path):
    pn.save(path := tmp_path / "network.npz", pn.load(VERSION_1 / "WarmStart.npz"))
    arrays = dict(np.load(path))
    losses = json.loads(arrays["pnlp_jax_manifest"].tobytes())["result"]["fields"]["losses"][
        "array"
    ]
    np.savez(path, **arrays | {losses: arrays[losses][:10]})
    with pytest.raises(pn.LoadError, match=r"damaged.*shape \(10,\)"):
        pn.load(path)


@pytest.mark.parametrize("name", ["Solution", "BilevelSolution"])
def test_batches_are_saved(name, tmp_path):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), pn.load(VERSION_1 / f"{name}.npz"))
    pn.save(tmp_path / "batch.npz", batch)
    assert_same(pn.load(tmp_path / "batch.npz"), batch)


def test_an_empty_atlas_is_saved(tmp_path, interpreted):
    nowhere = examples.planar(lambda x, y, a, b: x * x + y * y, lambda x, y, a, b: x * x + 1)
    empty = pn.atlas(nowhere, np.zeros(2), np.zeros(2), (-1, 1), **examples.COARSE)
    assert not empty.regions
    pn.save(tmp_path / "empty.npz", empty)
    assert_same(pn.load(tmp_path / "empty.npz"), empty)


def test_nothing_is_saved_that_would_be_refused(tmp_path):
    solution = pn.load(VERSION_1 / "Solution.npz")
    with pytest.raises(ValueError, match="`result` could not be loaded again: `u` has shapes"):
        pn.save(tmp_path / "cut.npz", eqx.tree_at(lambda s: s.u, solution, solution.u[:5]))
