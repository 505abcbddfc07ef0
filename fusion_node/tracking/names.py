"""Notice a name that two emitters send under. Importing this does not load numba."""

from fusion_node.errors import printable
from fusion_node.wire.messages import Track


class SharedNames:
    """A name is shared while the messages of its live tracks take turns."""

    def __init__(self) -> None:
        self.shared: set[str] = set()
        self._tracks: dict[str, list[int]] = {}  # by name, in the order of their latest messages

    def note(self, message: Track) -> None:
        if (name := message.emitter) is None:
            return
        own = self._tracks.setdefault(name, [])
        if message.track in own:
            if own[-1] != message.track and not message.ended:
                self.shared.add(name)
            own.remove(message.track)
        if not message.ended:
            own.append(message.track)
        if len(own) < 2:
            self.shared.discard(name)
        if not own:
            del self._tracks[name]


def in_two_places(names: set[str]) -> str:
    listed = ", ".join(repr(printable(name, 64)) for name in sorted(names)[:5])
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return f"One name is in two places at once, so two emitters share it: {listed}{more}."
