"""Names, comments and tables in C."""

import re
from typing import Any

import numpy as np

# The least that C99 promises each type to hold. An int may have 16 bits.
_INTEGERS = {
    "unsigned char": 2**8 - 1,
    "unsigned short": 2**16 - 1,
    "long": 2**31 - 1,
    "long long": 2**63 - 1,
}
_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do
    double else enum extern false float for goto if inline int long main nullptr register restrict
    return short signed sizeof static static_assert struct switch thread_local true typedef typeof
    union unsigned void volatile while"""
# Compilers know these without any header, and a linker would put the law in their place.
_LIBRARY = re.compile(
    r"""c?(a?(sin|cos|tan)h?|exp|log|pow|sqrt)[fl]?
    |(atan2|exp2|expm1|log(10|1p|2|b)|ilogb|cbrt|hypot|erfc?|[lt]gamma|ceil|floor|trunc|l{0,2}round
        |l{0,2}rint|nearbyint|f(abs|max|min|mod|ma|dim|rexp)|ldexp|modf|scalbl?n|rem(ainder|quo)
        |copysign|nan|next(after|toward)|c(abs|arg|imag|real|onj|proj))[fl]?
    |(l{0,2}|imax)(abs|div)|(m|c|re)alloc|free|exit|abort|s?rand|time|clock|signal|raise|system
    |mem(chr|cmp|cpy|move|set)|str(n?(cat|cmp|cpy)|r?chr|c?spn|len|str|pbrk|ftime)
    |v?(f|s|sn)?(printf|scanf)|f?(put|get)(c|s|char)|f(open|close|read|write)|to w?(lower|upper)
    |is w?(alnum|alpha|blank|cntrl|x?digit|graph|lower|print|punct|space|upper|nan|inf)""",
    re.VERBOSE,
)


def require_identifier(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            "`name` must be a C identifier: ASCII letters, digits and underscores, with no digit "
            f"first. It is {name!r}."
        )
    if name in _KEYWORDS.split() or re.match("_[A-Z_]", name) or _LIBRARY.fullmatch(name):
        raise ValueError(f"`name` = {name!r} is an identifier that C reserves. Choose another.")


def in_comment(text: str) -> str:
    """Printable ASCII without what could end a comment, open one, or join lines (as ??/ does)."""
    return re.sub(r"[^ -~]|[*\\?]", "_", text)


def table(name: str, values: Any) -> str:
    """A flat constant array. Whole numbers get the smallest type, and others read back exactly."""
    values, kind = np.ravel(values), "double"
    if values.dtype.kind != "f":
        largest = values.max(initial=0)
        kind = next(kind for kind, most in _INTEGERS.items() if largest <= most)
    # C has no empty arrays.
    entries = ", ".join(map(repr, values.tolist())) or "0"
    lines = "\n    ".join(re.findall(r"\S.{0,94}(?:,|$)", entries))
    return f"static const {kind} {name}[] = {{\n    {lines}\n}};"
