"""Write reference.md from the docstrings of the public names: python docs/make_reference.py"""

import enum
import inspect
import re
import textwrap
from pathlib import Path
from types import ModuleType
from typing import Any

import lqgjax

_INTRODUCTION = """# Reference

Every public name, from its docstring. Names that are not here are internal, and may change. Every
result also has `status` (a `Status` code), `ok` and `message`. A descent also has `cost`, the
last of its `costs`.
"""
_OPERATORS = ("__call__",)


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _markdown(docstring: str) -> str:
    """Google-style sections as lists, and examples as code."""

    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip("\n")
        if title == "Example":
            return f"```pycon\n{body}\n```\n\n"
        body = re.sub(r"^([\w*, ]+):", r"- `\1`:", re.sub(r"\n +", " ", body), flags=re.M)
        return f"{title}:\n\n{body}\n\n"

    pattern = r"^(Args|Attributes|Raises|Returns|Example):\n((?:    .*\n|\n)+)"
    text = re.sub(pattern, section, inspect.cleandoc(docstring) + "\n", flags=re.M)
    return (
        text.replace("``", "`").replace("``pycon", "```pycon").replace("\n``\n", "\n```\n").strip()
    )


def _members(kind: type) -> list[str]:
    if issubclass(kind, enum.Enum):
        return [
            f"- `{member.name}` = {member.value}. {getattr(member, 'message', '')}".strip()
            for member in kind
        ]
    lines = []
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(kind, name, None)
        if (name.startswith("_") and name not in _OPERATORS) or not callable(function):
            continue
        arguments = "" if isinstance(member, property) else _signature(function)
        text = " ".join(_markdown(inspect.getdoc(function) or "").split())
        lines.append(f"- `{'' if name in _OPERATORS else '.' + name}{arguments}`: {text}")
    return lines


def _entry(name: str, value: Any) -> str:
    parts = [f"### `{name}`"]
    if not inspect.isclass(value):
        parts.append(f"`{name}{_signature(value)}`")
    elif inspect.getsourcefile(value) and "def __init__" in inspect.getsource(value):
        parts.append(f"`{name}{_signature(value.__init__)}`")
    parts.append(_markdown(value.__doc__))
    if inspect.isclass(value):
        parts.append("\n".join(_members(value)))
    return "\n\n".join(part for part in parts if part)


def reference() -> str:
    """The text of the page."""
    members = [getattr(lqgjax, name) for name in sorted(lqgjax.__all__)]
    parts = [_INTRODUCTION.strip()]
    for module in [lqgjax, *(member for member in members if isinstance(member, ModuleType))]:
        prefix = "" if module is lqgjax else module.__name__.rpartition(".")[2] + "."
        parts.append(f"## lqgjax.{prefix}".rstrip("."))
        for name in sorted(module.__all__, key=str.lower):
            value = getattr(module, name)
            if not isinstance(value, ModuleType) and not (
                prefix and any(value is m for m in members)
            ):
                parts.append(_entry(prefix + name, value))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
