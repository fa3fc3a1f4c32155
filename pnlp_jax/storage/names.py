"""Keep the user's names apart from ours and from each other."""

from collections.abc import Iterable, Sequence


def distinct(named: Sequence[tuple[str, str]], reserved: Iterable[str] = ()) -> list[str]:
    """A name for each pair (root, name): the name, or ``root.name`` if that is already taken."""
    taken, wanted, names = set(reserved), {name for _, name in named}, []
    for root, name in named:
        if name in taken:
            # The new name must not be that of a later entry either.
            while name in taken or name in wanted:
                name = f"{root}.{name}"
        taken.add(name)
        names.append(name)
    return names
