"""YAML as the lists, dicts and scalars that JSON would give.

PyYAML parses the text, and this module puts its events together. PyYAML's own loaders do not suit
a file of matrices: they read 1e-3 as text and 010 as eight, keep only the last of two equal keys,
and put no bound on nesting or on what aliases expand to.
"""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import yaml

from ...base.display import printable
from ...base.errors import InputError
from ..limits import MAX_NESTING, MAX_TEXT_BYTES, MAX_YAML_VALUES
from .variables import Unreadable, check_nesting

# The parser in C is many times faster. Only a PyYAML that was built without libyaml lacks it.
_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)

_DIGITS = r"\d++(?:_\d++)*+"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}(?:\.\d*+)?|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
# These are the words of YAML 1.2, in which "no", "on" and "y" stay text, and so can name a signal.
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, ".nan": float("nan")}
_WORDS |= {".inf": float("inf"), "+.inf": float("inf"), "-.inf": -float("inf")}

_STANDARD = "tag:yaml.org,2002:"
_SCALAR_TAGS = {_STANDARD + name for name in ("int", "float", "bool", "null")}
_TEXT_TAGS = {None, "!", _STANDARD + "str"}
_COLLECTION_TAGS = {None, "!", *(_STANDARD + name for name in ("seq", "map", "python/tuple"))}
_MERGE_KEY = object()


class _Node(NamedTuple):
    """A value, and how large and deep it would be with its aliases written out."""

    value: Any
    values: int
    characters: int
    depth: int


@dataclasses.dataclass
class _Builder:
    """Reads one file's events, and counts all that it has made of them against the limits."""

    events: Iterator[Any]
    # An anchor stands for None until its value has ended.
    anchors: dict[str, _Node | None] = dataclasses.field(default_factory=dict)
    values: int = 0
    characters: int = 0
    deepest: int = 0

    def count(self, values: int, characters: int, depth: int) -> None:
        """Count more values and characters at this depth, and refuse a file past a limit."""
        self.values += values
        self.characters += characters
        if depth > self.deepest:
            self.deepest = depth
            # Structs and the lists inside them each have the limit, which is checked later.
            check_nesting(depth - MAX_NESTING)
        if self.values > MAX_YAML_VALUES or self.characters > MAX_TEXT_BYTES:
            raise InputError(
                f"With its aliases written out, the file is past the limit of {MAX_YAML_VALUES:,} "
                f"values or {MAX_TEXT_BYTES // 2**20} MiB for YAML. Save it as .npz or .mat."
            )

    def value(self, event: Any, depth: int) -> Any:
        """The value that begins with this event."""
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, depth)
        if event.anchor is None:
            return self.content(event, depth)
        values, characters, deepest = self.values, self.characters, self.deepest
        self.anchors[event.anchor], self.deepest = None, depth
        value = self.content(event, depth)
        self.anchors[event.anchor] = _Node(
            value, self.values - values, self.characters - characters, self.deepest - depth
        )
        self.deepest = max(deepest, self.deepest)
        return value

    def alias(self, event: Any, depth: int) -> Any:
        """The value of an alias's anchor. It is shared and not copied, but it counts as a copy."""
        if event.anchor not in self.anchors:
            _refuse(event, f"the alias *{event.anchor:.40} has no anchor before it")
        if (node := self.anchors[event.anchor]) is None:
            _refuse(event, f"the alias *{event.anchor:.40} is inside its own anchor, without end")
        self.count(node.values, node.characters, depth + node.depth)
        return node.value

    def content(self, event: Any, depth: int) -> Any:
        """The scalar, list or dict that begins with this event, whatever its anchor."""
        if isinstance(event, yaml.ScalarEvent):
            self.count(1, len(event.value), depth)
            return _scalar(event)
        self.count(1, 0, depth)
        if isinstance(event, yaml.MappingStartEvent):
            found: Any = self.mapping(depth)
        else:
            found = self.sequence(event, depth)
        return found if event.tag in _COLLECTION_TAGS else _tagged(event.tag)

    def sequence(self, start: Any, depth: int) -> list:
        entries = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            entries.append(self.value(event, depth + 1))
        if not start.flow_style:
            return entries
        return _with_matlab_rows(entries, _line_of(start) == _line_of(event))

    def mapping(self, depth: int) -> dict[str, Any]:
        """The dict of the mapping that has just begun.

        Its own keys win over merged ones, and an earlier merged one over a later.
        """
        own: dict[Any, Any] = {}
        merged: list[dict] = []
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key = self.value(event, depth + 1)
            if isinstance(event, yaml.ScalarEvent):
                # A key is a name as it is written, even if it looks like a number.
                key = _MERGE_KEY if event.value == "<<" and not event.style else event.value
            elif not isinstance(key, str):
                _refuse(event, "a key must be a name")
            if key in own:
                _refuse(event, f"{'<<' if key is _MERGE_KEY else key:.60} is given twice")
            own[key] = value = self.value(next(self.events), depth + 1)
            if key is _MERGE_KEY:
                merged = value if isinstance(value, list) else [value]
                if not all(isinstance(source, dict) for source in merged):
                    _refuse(event, "<< merges a mapping or a list of them, and nothing else")
        own.pop(_MERGE_KEY, None)
        for source in merged:
            for key, value in source.items():
                own.setdefault(key, value)
        return own


def _line_of(event: Any) -> int:
    return event.start_mark.line + 1


def _refuse(event: Any, problem: str) -> NoReturn:
    line = _line_of(event)
    raise InputError(f"The file is not valid YAML: on line {line}, {printable(problem)}.")


def _tagged(tag: str) -> Unreadable:
    """The stand-in for a value with a tag that is not plain data.

    No tag is acted on, so that a file can neither run code nor include another.
    """
    shown = printable(f"{tag.replace(_STANDARD, '!!'):.80}")
    advice = " Dump a NumPy array or number as its .tolist()." if "numpy" in tag else ""
    return Unreadable(f"has the YAML tag {shown}, which is never loaded.{advice}")


def _scalar(event: Any) -> Any:
    text = event.value
    if (event.tag is None and not event.style) or event.tag in _SCALAR_TAGS:
        return float(text) if _NUMBER.fullmatch(text) else _WORDS.get(text.lower(), text)
    return text if event.tag in _TEXT_TAGS else _tagged(event.tag)


def _with_matlab_rows(entries: list, on_one_line: bool) -> list:
    """The numbers of ``[0 1]`` or ``[0, 1; 2, 3]``, in which YAML sees text. Other lists stay."""
    if set(map(type, entries)) - {float} != {str}:
        return entries
    rows = [row.split() for row in " ".join(map(str, entries)).rstrip("; ").split(";")]
    words = [word for row in rows for word in row]
    if len(words) <= len(entries) or not all(map(_NUMBER.fullmatch, words)):
        return entries
    if len(rows) == 1 and not on_one_line:  # YAML drops line breaks, which may have ended rows.
        return entries
    numbers = [list(map(float, row)) for row in rows]
    return numbers if len(numbers) > 1 else numbers[0]


def _cause(error: yaml.YAMLError, text: str) -> str:
    """What the parser found, on one line."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return "it holds a control character."
    number = error.problem_mark.line + 1
    cause = f"on line {number}, {printable(error.problem)}."
    line = "".join(text.split("\n", number)[number - 1 : number])
    return cause + (" Indent with spaces, and not with tabs." if re.match(r" *\t", line) else "")


def yaml_tree(text: str) -> Any:
    """The file's document, or a list of them if it has several."""
    builder, documents = _Builder(yaml.parse(text, _Parser)), []
    try:
        for event in builder.events:
            if isinstance(event, yaml.DocumentStartEvent):
                builder.anchors.clear()
                documents.append(builder.value(next(builder.events), 0))
    except yaml.YAMLError as error:
        raise InputError(f"The file is not valid YAML: {_cause(error, text)}") from None
    # A last line of "---" begins an empty document.
    documents = [document for document in documents if document is not None]
    return documents[0] if len(documents) == 1 else documents
