"""Write a result to a file, and read it again."""

from typing import Any

from ..backend.strictness import lenient
from ..fileformat import archive
from ..fileformat.archive import LoadError, PathLike
from ..fileformat.codec import DAMAGE, Decoder, Encoder
from ..model.checks import require_positive
from .attach import RESULTS, Mismatch, attach, evidence
from .consistency import require_consistent


@lenient
def save(path: PathLike, result: Any) -> None:
    """Write any result to one .npz file, which `load` reads.

    Nothing is pickled. The problem's functions are not saved, only enough of their values to
    recognise them. An existing file is replaced all at once, so `path` never holds half a result.

    Args:
        path: The file, in a folder that exists. No suffix is added.
        result: Any result of this library, such as a `Solution`, a `Curve` or an `Atlas`.

    Raises:
        TypeError: If `result` is no result, is traced, or holds a container that needs pickle.
        ValueError: If its arrays have been changed so that they no longer fit each other.
        OSError: If the file cannot be written.

    Example:
        >>> import tempfile
        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> solution = pn.solve(problem, [0.0, 0.0], [3.0, 4.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pn.save(f"{folder}/solution.npz", solution)
        ...     print(pn.load(f"{folder}/solution.npz").u)
        [-0.6 -0.8]
    """
    if not isinstance(result, RESULTS):
        swapped = " The path comes first." * isinstance(path, RESULTS)
        raise TypeError(
            f"`result` must be a result of pnlp_jax, not a {type(result).__name__}.{swapped}"
        )
    encoder = Encoder()
    encoded = encoder(result)
    try:
        require_consistent(result)
    except DAMAGE as error:
        raise ValueError(
            f"`result` could not be loaded again: {error}. Save it as it was returned."
        ) from error
    manifest = {"result": encoded, "evidence": encoder(evidence(result))}
    archive.write(path, manifest, encoder.arrays)


@lenient
def load(path: PathLike, problem: Any = None, *, max_bytes: int = archive.MAX_BYTES) -> Any:
    """Read a result that `save` wrote, in this release or an earlier one.

    Loading runs no code from the file, and imports no module that it names.

    Args:
        path: The file.
        problem: The `Problem` or `Bilevel` that the result came from. Its shapes, its bounds and
            its values at some saved points are checked against the file. Without it the result
            can be read, plotted and interpolated, but whatever corrects a point, such as
            `Atlas.at`, raises an error.
        max_bytes: A file whose arrays declare more than this is refused unread. The default is
            4 GiB.

    Returns:
        The result, of the type that was saved.

    Raises:
        LoadError: If the file is damaged, not from this library, of a newer format or too large,
            or if it was saved from another problem.
        FileNotFoundError: If there is no such file.

    Example:
        >>> import tempfile
        >>> problem = pn.Problem(lambda u, a: a @ u, g=lambda u, a: u @ u - 1)
        >>> solution = pn.solve(problem, [0.0, 0.0], [3.0, 4.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pn.save(f"{folder}/solution.npz", solution)
        ...     loaded = pn.load(f"{folder}/solution.npz", problem)
        >>> bool(loaded.success), round(float(loaded.f), 9)
        (True, -5.0)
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
        require_consistent(result)
    except DAMAGE as error:
        raise LoadError.damaged(path, error) from error
    try:
        return result if problem is None else attach(result, problem, values)
    except Mismatch as error:
        raise LoadError(path, f"it was saved from another problem: {error}") from error
