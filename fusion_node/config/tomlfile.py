"""Read a TOML file into a typed struct, with errors that name the key and the mend; and write one."""

import difflib
import json
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, inspect

from fusion_node.errors import InputError, printable
from fusion_node.textfile import open_text

# A plain float takes NaN and infinity, so each of these is bounded on both sides.
Number = Annotated[float, Meta(ge=-1e10, le=1e10)]
Positive = Annotated[float, Meta(gt=0, le=1e10)]
NotNegative = Annotated[float, Meta(ge=0, le=1e10)]
Position = tuple[Number, Number, Number]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A TOML table in which a misspelt key is an error."""


Loaded = TypeVar("Loaded", bound=Section)

_MAX_CHARACTERS, _MAX_KEY = 2_000_000, 1000
_TYPE_WORDS = {
    "`float | null`": "a number",
    "`int | null`": "a whole number",
    "`str | null`": "text in quotes",
    "`array | null`": "a list",
    "`object | null`": "a table",
    "`float | array`": "a number or a list",
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    "10000000000.0": "1e10",
}


def load_toml(
    path: Path, struct: type[Loaded], check: Callable[[dict[str, Any]], object] = len
) -> Loaded:
    """`check` sees the file as it was written, and may raise ValueError."""
    with open_text(path) as file:
        text = file.read(_MAX_CHARACTERS + 1).rstrip("\x1a")  # the end mark of old Windows tools
    return parse_toml(text, path, struct, check)


def parse_toml(
    text: str, path: Path, struct: type[Loaded], check: Callable[[dict[str, Any]], object] = len
) -> Loaded:
    """`path` names it in errors."""
    _refuse_oversize(path, text)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_syntax_hint(text, error)}") from None
    return convert_document(document, path, struct, check)


def convert_document(
    document: dict[str, Any],
    path: Path,
    struct: type[Loaded],
    check: Callable[[dict[str, Any]], object] = len,
) -> Loaded:
    try:
        check(document)
        return msgspec.convert(document, struct)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_explain(str(error), document, struct)}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _refuse_oversize(path: Path, text: str) -> None:
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"{path}: is longer than the limit of {_MAX_CHARACTERS:,} characters")
    for number, line in enumerate(text.split("\n"), 1):
        # A dotted key costs the parser the square of its length.
        if len(line) > _MAX_KEY and not line.lstrip().startswith("#"):
            words = re.split(r"[=,\[\]{}]", line.partition(" #")[0])
            if max(len(word.strip()) for word in words) > _MAX_KEY:
                raise InputError(
                    f"{path}: line {number}: a key or value is over the limit of {_MAX_KEY:,} characters"
                )


def _syntax_hint(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    if not found:
        return "; look for an unclosed quote or bracket"
    line = text.split("\n")[int(found[1]) - 1].strip()
    mend = "mend"
    if re.search("[“”‘’]", line):
        mend = "use straight quotes in"
    elif "\\" in line:
        mend = "use forward slashes or single quotes in"
    elif re.search(r"=\s*-?\d+,\d", line):
        mend = "use a decimal point in"
    return f"; {mend}: {printable(line, 80)}"


def _explain(message: str, document: dict[str, Any], struct: type[Section]) -> str:
    problem, _, location = message.partition(" - at `$")
    steps = [int(i) if i else key for key, i in re.findall(r"\.(\w+)|\[(\d+)\]", location)]
    where, value, keys = _follow(steps, document, struct)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        close = difflib.get_close_matches(unknown[1].lower(), keys, n=1)
        mend = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(keys)}"
        problem = f"unknown key {printable(unknown[1])}; {mend if keys else 'remove it'}"
    elif missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        problem = f"the key {missing[1]} is missing; add it"
    elif problem.startswith("Expected"):
        wanted = re.sub(r", got .*", "", problem.removeprefix("Expected "))
        for name, words in _TYPE_WORDS.items():
            wanted = wanted.replace(name, words)
        shown = "" if isinstance(value, dict) else f", not {printable(repr(value), 60)}"
        problem = f"must be {wanted}{shown}"
    return f"{where}: {problem}" if where else problem


def _follow(
    steps: list[str | int], value: Any, struct: type[Section]
) -> tuple[str, Any, list[str]]:
    """A location in words, the value there, and the keys that belong there."""
    where, kind = "", inspect.type_info(struct)
    for step in steps:
        value = value[step] if isinstance(step, int) or step in value else value
        if isinstance(step, int):
            name = value.get("id") if isinstance(value, dict) else None
            where += f"[{printable(name, 64)}]" if isinstance(name, str) else f"[{step}]"
            kind = getattr(kind, "item_type", kind)
        else:
            where += f".{step}" if where else step
            fields = getattr(kind, "fields", ())
            kind = next((field.type for field in fields if field.name == step), kind)
        kind = kind.types[0] if isinstance(kind, inspect.UnionType) else kind
    return where, value, [field.name for field in getattr(kind, "fields", ())]


def as_toml(struct: Section) -> str:
    """TOML that loads as this struct."""
    return "\n".join(_sections(msgspec.to_builtins(struct)))


def _sections(document: dict[str, Any]) -> Iterator[str]:
    for name, value in sorted(
        document.items(), key=lambda item: isinstance(item[1], dict | list | tuple)
    ):
        if not isinstance(value, dict | list | tuple):
            yield f"{name} = {_inline(value)}\n"
            continue
        is_table = isinstance(value, dict)
        tables: Any = [value] if is_table else value
        for table in tables:
            lines = [f"{key} = {_inline(item)}\n" for key, item in table.items()]
            yield (f"[{name}]\n" if is_table else f"[[{name}]]\n") + "".join(lines)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value, ensure_ascii=False)
