"""Errors that are the user's to mend, and safe ways to quote their text."""


class InputError(ValueError):
    """A bad config, scenario, table, key or flag. Its message is one line with the cause and mend."""


class BindError(OSError):
    """An address cannot be listened on."""


def printable(text: str, limit: int = 200) -> str:
    """Text from outside, cut short, with control characters spelt out."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + ("…" if len(text) > limit else "")
