"""The one collector of what the user must be told."""

from collections.abc import Iterable, Iterator


class Notes:
    """Sentences for the user, each kept once and in the order in which they came up.

    Whoever shows the notes makes the collector and hands it to the functions that it calls. That
    way no function has to pass on a returned list, which is easy to forget.
    """

    def __init__(self, notes: Iterable[str] = ()) -> None:
        self._notes: dict[str, None] = {}
        self.extend(notes)

    def add(self, note: str) -> None:
        """Add a note, unless it is here already."""
        self._notes[note] = None

    def extend(self, notes: Iterable[str]) -> None:
        """Add several notes."""
        for note in notes:
            self.add(note)

    def __iter__(self) -> Iterator[str]:
        return iter(self._notes)
