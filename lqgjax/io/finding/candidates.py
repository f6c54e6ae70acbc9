"""The models that a file could be meant to hold, each with a rank for how likely that is."""

import enum
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from ..formats.matlab import MODEL_CLASSES
from ..formats.variables import Object, Unreadable
from .lookup import Workspace, indices_of, leaf, listing, without_indices
from .stacks import Page, matrix_shape

Kind = Literal["matrices", "generalized", "packed", "transfer", "roots", "object"]

GENERALIZED = ("A", "B1", "B2", "C1", "C2", "D12", "D21")
# Sets that are more likely a closed loop, an observer or an augmented model than the plant.
_DERIVED = re.compile(
    r"_?(cl\w*|obs\w*|est\w*|aug\w*|hat|tilde|bar|[aefikco]|ctrl|con\w*|reg|lq\w*)"
)
_CONTINUOUS = re.compile(r"_?cont(inuous\w*)?")
# The struct in which MATLAB's Model Linearizer saves a project.
_PROJECT = "LinearAnalysisToolProject."


class Rank(enum.IntEnum):
    """A model is taken from the first rank that has one.

    USUAL is a whole set of matrices, a transfer function, or objects. LESSER is a struct array,
    or a set that shares a matrix or has less common names. COPY is what a Model Linearizer project
    keeps beside its variables. A model that is WITHOUT_C or DERIVED has to be asked for.
    """

    USUAL = 0
    LESSER = 1
    COPY = 2
    WITHOUT_C = 3
    DERIVED = 4


class Candidate(NamedTuple):
    """A model, or an array of them.

    Attributes:
        name: What `variable` calls it.
        kind: How it is stored.
        prefix: Its struct. An object counts as one.
        parts: The names there of its A, B and C, or the like.
        head: What stands before the letter in those names.
        suffix: What stands after it.
        rank: How likely it is to be meant.
        members: The models of an array.
        page: Its place, if its variables hold other models too.
    """

    name: str
    kind: Kind
    prefix: str
    parts: tuple[str, ...] = ()
    head: str = ""
    suffix: str = ""
    rank: Rank = Rank.USUAL
    members: tuple = ()
    page: Page | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the candidate is a set of matrices called just A, B and C."""
        return self.kind == "matrices" and self.parts == ("A", "B", "C")[: len(self.parts)]

    @property
    def is_whole(self) -> bool:
        """Whether the candidate lacks no matrix, and shares none with another set."""
        expected = [self.spelled(key).lower() for key in "ABC"]
        return self.kind != "matrices" or [part.lower() for part in self.parts] == expected

    def holds(self, other: "Candidate") -> bool:
        """Whether the other is this one, or one of its models."""
        name = other.name if other.page is None else other.name.rpartition("(")[0]
        return any((c.name, c.kind) == (name, other.kind) for c in (self, *self.members))

    def spelled(self, role: str) -> str:
        """The name that a matrix has in this set."""
        return self.head + role + self.suffix


def candidates(space: Workspace) -> list[Candidate]:
    """Every model in what has been opened. Those that differ only in an index are one array."""
    arrays: dict[Any, list[Candidate]] = {}
    for c in (c for prefix in space.groups for c in _in_struct(space, prefix)):
        if c.name.startswith(_PROJECT) and not c.name.startswith(f"{_PROJECT}LocalVariables"):
            c = c._replace(rank=max(c.rank, Rank.COPY))
        name = c.name if c.rank == Rank.COPY else without_indices(c.name, "(:)")
        # Cells may hold models of several kinds. A set in a struct has its struct's name.
        arrays.setdefault((name, max(c.rank, Rank.LESSER), "(" in name or c.kind), []).append(c)
    found = []
    for (name, rank, _), members in arrays.items():
        first, *others = sorted(members, key=lambda c: indices_of(c.name))
        c = first._replace(rank=rank) if "(:)" in name and first.kind != "object" else first
        if others and "(:)" in name:
            c = c._replace(name=re.sub(r"(\(:\))+$", "", name), members=(first, *others))
        found.append(c)
    places = {name: place for place, name in enumerate(space.variables)}
    return sorted(found, key=lambda c: (not c.is_plain, places.get(c.name, -1)))


def passed_over(space: Workspace, c: Candidate) -> list[str]:
    """A remark on each array that has entries beside these models, such as one that lacks a B."""
    taken: dict[str, set[int]] = {}
    for member in c.members:
        for place in re.finditer(r"\((\d+)\)", member.name):
            taken.setdefault(member.name[: place.start()], set()).add(int(place[1]))
    if not c.members and c.page is None and "(" in c.name:
        taken[c.name.partition("(")[0]] = set(indices_of(c.name)[:1])
    remarks = []
    for name, indices in taken.items():
        count = math.prod(getattr(space.variables.get(name), "shape", ()))
        if left := [f"{name}({i})" for i in range(1, count + 1) if i not in indices]:
            remarks.append(f"Left out of {name}, as empty or no whole model: {listing(left)}.")
    return remarks


def _in_struct(space: Workspace, prefix: str) -> Iterator[Candidate]:
    """The candidates among the fields of one struct, or at the top if the prefix is empty."""

    def has(*names: str, find: Callable = space.spellings) -> bool:
        """Whether the struct has all these variables.

        An object, such as a symbolic matrix or a controller named C, is no part of a model.
        """
        found = (find(prefix, name) for name in names)
        return all(own and not isinstance(space.variables[own[0]], Object) for own in found)

    def rows_and_columns(name: str) -> tuple[int, ...]:
        value = space.variables[space.nearest(prefix, name)[0]]
        return () if type(value) is Unreadable else matrix_shape(value)

    def matrices(name: str, own: tuple[str, str, str], head: str, suffix: str) -> Iterator:
        """The candidate of the set whose A, B and C would be called ``own``, if there is one.

        A set may share its B and C with another, if the sizes fit.
        """
        B, C = (name if has(name) else key for name, key in zip(own[1:], "BC", strict=True))
        if not has(B, find=space.nearest):
            return
        parts = (own[0], B, C)[: 2 + has(C, find=space.nearest)]
        rank = Rank.USUAL if parts == own and not head else Rank.LESSER
        rank = Rank.LESSER if own[0].lower() == "phi" else rank
        if rank and own[0] != "A":
            square, inputs = map(rows_and_columns, parts[:2])
            if len(square) != 2 or not (1 < square[0] == square[1] and square[0] in inputs):
                return
        if _CONTINUOUS.fullmatch(suffix.lower()):
            rank = Rank.LESSER
        elif _DERIVED.fullmatch(suffix.lower() or head.lower().strip("_")):
            rank = Rank.DERIVED
        rank = max(rank, Rank.WITHOUT_C) if len(parts) == 2 else rank
        yield Candidate(name, "matrices", prefix, parts, head, suffix, rank)

    if has("A"):
        yield from matrices(prefix[:-1] or "A", ("A", "B", "C"), "", "")
    if has(*GENERALIZED):
        yield Candidate(prefix + "B1", "generalized", prefix, GENERALIZED)
    if has("ABCD"):
        yield Candidate(prefix + "ABCD", "packed", prefix, ("ABCD",), rank=Rank.LESSER)
    for roots in ("zeros", "poles", "gain"), ("z", "p", "k"):
        if has(*roots):
            # In a workspace, those three letters have many meanings.
            meant = roots[0] != "z" or len(space.groups[prefix]) <= 4 or has("Variable", "Ts")
            rank = Rank.LESSER if meant else Rank.DERIVED
            yield Candidate(space.spellings(prefix, roots[1])[0], "roots", prefix, roots, rank=rank)
    for name in (name for names in space.groups[prefix].values() for name in names):
        value, last = space.variables[name], leaf(name)
        if isinstance(value, Object):
            if value.class_name in MODEL_CLASSES:
                rank = Rank.DERIVED if value.class_name.startswith("pid") else Rank.USUAL
                yield Candidate(name, "object", f"{name}.", rank=rank)
        elif last.lower().startswith("num"):
            suffix = last[3:]
            den = "denominator" if suffix.lower() == "erator" else f"den{suffix}"
            if has(den):
                suffix = "" if den == "denominator" else suffix
                yield Candidate(name, "transfer", prefix, (last, den), suffix=suffix)
        elif last.lower() == "phi":
            for B in filter(has, ("Gamma", "Gam")):
                yield from matrices(name, (last, B, "C" if has("C") else "H"), "", "")
        # An A with a suffix, as in Ad, or with a head, as in sys_A.
        elif last != "ans" and (parts := re.fullmatch(r"()[Aa](.+)|(\w*_)[Aa]()", last)):
            head, suffix = (part for part in parts.groups() if part is not None)
            yield from matrices(name, (last, f"{head}B{suffix}", f"{head}C{suffix}"), head, suffix)
