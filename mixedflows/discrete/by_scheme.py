"""Plug-ins that are looked up by the class of a scheme, and by a name."""

from collections.abc import Callable


class ByScheme[T]:
    """A register. An entry serves the schemes derived from its own too; the nearest base wins."""

    def __init__(self) -> None:
        self._entries: dict[type, dict[str, T]] = {}

    def register(self, kind: type, name: str) -> Callable[[T], T]:
        """Return a decorator that makes an entry for a class of schemes."""

        def decorator(entry: T) -> T:
            self._entries.setdefault(kind, {})[name] = entry
            return entry

        return decorator

    def of(self, scheme: object) -> dict[str, T]:
        """Return the entries that serve a scheme, by name."""
        found: dict[str, T] = {}
        for kind in reversed(type(scheme).__mro__):
            found.update(self._entries.get(kind, {}))
        return found
