"""CURVE key pairs, in ZeroMQ's own certificate format."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq

from fusion_node.errors import InputError, printable
from fusion_node.textfile import open_text

_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def create_key_pair(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key and STEM.key_secret, the second for its owner alone. Never overwrites."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_file, secret_file = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    if clash := next((path for path in (public_file, secret_file) if path.exists()), None):
        raise InputError(f"{clash} exists; choose another name, or remove it first")
    text = f'curve\n    public-key = "{public}"\n'
    try:
        descriptor = os.open(secret_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            file.write(f"# A secret CURVE key: keep it on this machine.\n{text}")
            file.write(f'    secret-key = "{secret}"\n')
        public_file.write_text(f"# A public CURVE key: give it to the other end.\n{text}")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None
    return public_file, secret_file


def _read_key(path: Path, kind: str) -> bytes:
    with open_text(path) as file:
        found = re.search(rf'^\s*{kind}-key\s*=\s*"({_KEY})"', file.read(65536), re.MULTILINE)
    if not found:  # the file's text is not quoted, since it may hold a secret
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(
            f"{path}: holds no {kind} key; use a {suffix} file from fusion-node keygen"
        )
    return found[1].encode()


def secret_key(path: Path) -> bytes:
    return _read_key(path, "secret")


def public_key(key_or_file: str | Path, folder: Path = Path()) -> bytes:
    """A public key, given as its 40 characters or as a file's path."""
    text = str(key_or_file)
    if isinstance(key_or_file, str) and re.fullmatch(_KEY, text) and not text.endswith(".key"):
        return text.encode()
    if not os.path.isfile(folder / text):  # noqa: PTH113 (Path.is_file raises for a long name)
        raise InputError(
            f"{printable(str(folder / text))}: is neither a file nor a 40-character public key; "
            "use a .key file from fusion-node keygen"
        )
    return _read_key(folder / text, "public")


@dataclass(frozen=True)
class Keys:
    """What a client needs to reach a node that uses CURVE."""

    node_public: bytes
    own_secret: bytes = field(repr=False)

    @classmethod
    def load(cls, node_key: str | Path, secret_key_file: str | Path) -> Self:
        """From the node's public key or its .key file, and this client's .key_secret file."""
        return cls(public_key(node_key), secret_key(Path(secret_key_file)))
