"""Describe all that a user's program can rely on: names, arguments, fields and enum values.

To record a release, with that release on the path:
python tests/public_interface.py > tests/data/interfaces/VERSION.txt
"""

import dataclasses
import enum
import inspect
import re
from collections.abc import Iterator

import equinox as eqx

import pnlp_jax as pn
import pnlp_jax.plotting.sweeps

# Users call these classes. The others they only receive, so those may gain fields anywhere.
CONSTRUCTED = {"Bilevel", "Case", "Controller", "LoadError", "Problem"}
INTERNAL = {"Examined", "Sheet"}  # methods for the library's own use return these
SPECIAL_METHODS = {"__bool__", "__call__", "__getitem__", "__iter__", "__len__"}


def is_ours(item):
    return getattr(item, "__module__", "").startswith("pnlp_jax")


def records(base=eqx.Module):
    """Our record classes, by name."""
    found = {base.__name__: base} if is_ours(base) else {}
    for child in base.__subclasses__():
        found |= records(child)
    return found


def promises_of_function(name, function) -> Iterator[str]:
    """Only the "requires" line is no promise but a demand, which a later release may lower."""
    yield f"{name} is callable"
    required = []
    arguments = [a for a in inspect.signature(function).parameters.values() if a.name != "self"]
    for place, argument in enumerate(arguments):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            yield f"{name} takes any {argument.kind.description} arguments"
            continue
        if argument.kind != argument.KEYWORD_ONLY:
            yield f"{name} takes {argument.name} in place {place}"
        if argument.kind != argument.POSITIONAL_ONLY:
            yield f"{name} takes {argument.name} by keyword"
        required += [argument.name] * (argument.default is argument.empty)
    yield " ".join([name, "requires", *required])


def promises_of_class(name, kind, mentioned) -> Iterator[str]:
    """Adds to `mentioned` the annotations through which other classes can be reached."""
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[:-1] if is_ours(base))
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{key} equals {item.value}" for key, item in kind.__members__.items())
    if issubclass(kind, ValueError):
        yield f"{name} is a ValueError"
    if kind.__name__ in CONSTRUCTED:
        yield from promises_of_function(name, kind.__init__)
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if not field.name.startswith("_"):
            mentioned.append(field.type)
            yield f"{name}.{field.name} can be read"
    members = {k: v for base in kind.__mro__[::-1] if is_ours(base) for k, v in vars(base).items()}
    for key, member in members.items():
        if key.startswith("_") and key not in SPECIAL_METHODS:
            continue
        if isinstance(member, property) or hasattr(member, "attrname"):
            yield f"{name}.{key} can be read"
        elif callable(method := getattr(kind, key)):
            mentioned.append(inspect.signature(method).return_annotation)
            yield from promises_of_function(f"{name}.{key}", method)


def promises() -> list[str]:
    items = {"pnlp_jax.plotting.sweeps.plot_sweep": pnlp_jax.plotting.sweeps.plot_sweep}
    for prefix, module in (("pn", pn), ("pn.problems", pn.problems)):
        items |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    lines, known, queue = [], records(), list(items.items())
    seen = set(items.values())
    for name, item in queue:
        lines.append(f"{name} exists")
        mentioned = []
        if inspect.isclass(item):
            lines += promises_of_class(name, item, mentioned)
        elif callable(item):
            lines += promises_of_function(name, item)
        for word in re.findall(r"\w+", repr(mentioned)):
            if word in known.keys() - INTERNAL and known[word] not in seen:
                seen.add(known[word])
                queue.append((word, known[word]))
    return sorted(set(lines))


def broken(released, current):
    """The lines of a release that `current` no longer honours."""
    demands = {
        name: set(arguments)
        for name, verb, *arguments in map(str.split, current)
        if verb == "requires"
    }

    def is_honoured(line):
        name, verb, *rest = line.split()
        return demands.get(name, set()) <= set(rest) if verb == "requires" else line in current

    return [line for line in released if not is_honoured(line)]


if __name__ == "__main__":
    print("\n".join(promises()))
