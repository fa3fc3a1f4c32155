"""`save` and `load`."""

from typing import Any

from ..fileformat import archive
from ..fileformat.archive import LoadError, PathLike
from ..fileformat.codec import DAMAGE, Decoder, Encoder
from ..model.checks import require_positive
from .attach import RESULTS, Mismatch, attach, evidence


def save(path: PathLike, result: Any) -> None:
    """Write any result to one .npz file, atomically and without pickle.

    The problem's functions are not saved, only enough of their values to recognise them.
    """
    if not isinstance(result, RESULTS):
        swapped = " The path comes first." * isinstance(path, RESULTS)
        raise TypeError(
            f"`result` must be a result of pnlp_jax, not a {type(result).__name__}.{swapped}"
        )
    encoder = Encoder()
    manifest = {"result": encoder(result), "evidence": encoder(evidence(result))}
    archive.write(path, manifest, encoder.arrays)


def load(path: PathLike, problem: Any = None, *, max_bytes: int = archive.MAX_BYTES) -> Any:
    """Read a result that `save` wrote.

    Args:
        path: The file.
        problem: The `Problem` or `Bilevel` that the result came from; it is checked against
            the file. Without it the result can be read, plotted and interpolated, but whatever
            corrects a point (such as ``.at``) raises an error.
        max_bytes: A file whose arrays declare more than this (4 GiB) is refused unread.

    Raises:
        LoadError: If the file is truncated, foreign, newer or too large, or the problem wrong.
    """
    require_positive(max_bytes=max_bytes)
    manifest, arrays = archive.read(path, max_bytes)
    if isinstance(manifest, dict) and "checkpoint" in manifest:
        raise LoadError(path, "it is a checkpoint. Repeat the call that wrote it to go on.")
    try:
        decode = Decoder(arrays, max_bytes // 8)
        result, values = decode(manifest["result"]), decode(manifest["evidence"])
        if not isinstance(result, RESULTS):
            raise ValueError("it holds no result")
    except DAMAGE as error:
        raise LoadError.damaged(path, error) from error
    try:
        return result if problem is None else attach(result, problem, values)
    except Mismatch as error:
        raise LoadError(path, f"it was saved from another problem: {error}") from error
