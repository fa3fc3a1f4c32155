"""Recognise a model that is written for another library, which JAX cannot trace."""

import functools
import re
import traceback
from typing import Any

_NUMERIC = {"numpy": "NumPy", "scipy": "SciPy"}
_MODELLING = {
    "casadi": "CasADi",
    "cvxpy": "CVXPY",
    "pyomo": "Pyomo",
    "sympy": "SymPy",
    "tensorflow": "TensorFlow",
    "torch": "PyTorch",
}
CURE = "Write it with jax.numpy (jnp), which JAX can trace and differentiate."


def package_of(item: Any) -> str:
    item = item.func if isinstance(item, functools.partial) else item
    return str(getattr(item, "__module__", None) or type(item).__module__).partition(".")[0]


def library_of(item: Any) -> str | None:
    """That to which a function or a symbol belongs. NumPy's arrays are not foreign."""
    return (_MODELLING | _NUMERIC if callable(item) else _MODELLING).get(package_of(item))


def library_in(error: BaseException) -> str | None:
    """One through whose code the error came. JAX's own errors may come through NumPy's."""
    if isinstance(error, TypeError) and re.search("unsupported operand.*'(SX|MX|DM)'", str(error)):
        return "CasADi"
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = (str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames)
    return next((_MODELLING[name] for name in packages if name in _MODELLING), None)
