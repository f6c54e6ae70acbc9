"""The optional matrices beside a model in a file, by their own names or by MATLAB's."""

from typing import Any

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...base.trees import is_traced
from ..formats.values import as_matrix, is_description, shape_of
from ..formats.variables import Unreadable
from .candidates import Candidate
from .fields import is_formula
from .lookup import Scope, how_to_ignore, how_to_name, leaf

FLOAT = np.dtype(np.float64)
WEIGHTS = ("Q", "R", "W", "V")
_MEANINGS = {
    "D": "the feedthrough",
    "E": "the descriptor matrix",
    "G": "the noise input matrix",
    "H": "the noise feedthrough",
    "Q": "the state weight",
    "R": "the input weight",
    "W": "the process noise intensity",
    "V": "the sensor noise intensity",
    "N": "the cross weight",
    "WV": "the cross intensity",
    "QXU": "the weight on [x; u]",
    "QWV": "the intensity of [w; v]",
}
# The names that MATLAB's kalman and lqe have for these.
_ALIASES = {"W": "Qn", "V": "Rn", "WV": "Nn"}


class Roles:
    """Finds matrices in a scope, and keeps where each came from.

    Attributes:
        capitals: Whether the model's A is a capital, so that a lower-case weight is in doubt.
        sizes: The model's states, inputs and outputs.
        sources: The name in the file of each role that was filled.
        remarks: A remark on each choice that could be wrong.
    """

    def __init__(self, scope: Scope, model: Candidate, capitals: bool = True) -> None:
        first = model.kind == "matrices" and scope.find(model.parts[0], outside=False)
        self.scope, self.model = scope, model
        self.capitals = capitals and leaf(first or "A")[len(model.head)] != "a"
        self.sizes: tuple[int, ...] = (0, 0, 0)
        self.sources: dict[str, str] = {}
        self.remarks: list[str] = []

    def _name(self, key: str, spelling: str | None) -> str | None:
        """The name of the variable that has the role ``key``, or None.

        A feedthrough or a descriptor matrix must belong to the model's own set, except that a D
        goes with a shared C.
        """
        is_of_own_set = key in ("D", "E")
        spellings = [spelling or self.model.spelled(key)]
        if not is_of_own_set or (key == "D" and self.model.parts[2:] == ("C",)):
            spellings += [key, _ALIASES.get(key, key)]
        spellings = [key] if key in self.scope.variables.renamed else spellings
        # The models of an array that share a C may share a D too.
        shared = key == "D" and not self.scope.find(self.model.parts[-1], outside=False)
        names = (self.scope.find(s, outside=shared or not is_of_own_set) for s in spellings)
        return next(filter(None, names), None)

    def find(self, key: str, shape: tuple[int, int], spelling: str | None = None) -> Any:
        """The checked matrix that has the role ``key``, or None if the file has none."""
        scope, name = self.scope, self._name(key, spelling)
        if name is None:
            return None
        value = scope.value(name)
        if is_formula(value) and not (leaf(name) in ("D", "E") and value.class_name == "sym"):
            kind = "symbolic" if value.class_name.startswith("sym") else f"a {value.class_name}"
            self.remarks.append(f"{name} is {kind}, so it is not used as {_MEANINGS[key]}.")
            return None
        if value is None or 0 in shape_of(value):
            scope.seen.add(name)
            return None
        if leaf(name) != key and leaf(name).upper() == key:
            # Beside a capital A, w is as likely a list of frequencies, and n a count.
            if self._is_size(name, key) or (self.capitals and not _could_be(key, shape, value)):
                return None
            if self.capitals:
                self.remarks.append(f"{name} is taken as {_MEANINGS[key]} {key}.")
        with scope.or_ignore(name):
            M = self._checked(name, key, shape)
        scope.seen.add(name)
        self.sources[key] = scope.original(name)
        return M

    def noise_input(self) -> np.ndarray | None:
        """G, if it has a row for each state. A transfer function or a gain has that name too."""
        scope, n = self.scope, self.sizes[0]
        names = (p + g for p in scope.prefixes for g in ("G", "g")[: 2 - self.capitals])
        name = next((name for name in names if name in scope.variables), None)
        if name is None or isinstance(value := scope.value(name), Unreadable | None):
            return None
        # A list that only begins with text is a matrix with a faulty entry.
        ends = value[:1] + value[-1:] if isinstance(value, list) else [value]
        is_text = type(value) is str or all(map(is_description, ends))
        rows = 0 if is_text else (shape_of(value) or (1,))[0]
        if rows != n and name not in scope.variables.renamed:
            return None
        with scope.or_ignore(name):
            G = checks.matrix(name, as_matrix(name, value), FLOAT, n, None)
        scope.seen.add(name)
        self.sources["G"] = scope.original(name)
        return G

    def noise_is_at_inputs(self) -> bool:
        """Whether the user has named the model's own B as its G."""
        return "G" in self.sources and leaf(self.sources["G"]) == self._input_matrix()

    def _input_matrix(self) -> str | None:
        """What the file calls B, without its struct. A transfer function or an object has none."""
        if self.model.kind != "matrices":
            return None
        found = self.scope.space.nearest(self.model.prefix, self.model.parts[1])
        return leaf(self.scope.original(found[0]))

    def noise_feedthrough(self, noises: int) -> np.ndarray | None:
        """H, if it fits beside G. A measurement matrix and a Hessian have that name too."""
        scope, shape = self.scope, (self.sizes[2], noises)
        name = scope.find("H") if "H" not in self.model.parts else None
        if not name or leaf(name) != "H":
            return None
        if name not in scope.variables.renamed and not _could_be("H", shape, scope.value(name)):
            return None
        H = self.find("H", shape, "H")
        if H is not None:
            self.remarks.append("H is taken as in y = C x + D u + H w + v.")
        return H

    def weights(self, given: dict[str, Any], weighed: int, noises: int) -> dict[str, Any]:
        """The file's weights, apart from those in ``given``.

        Q is for ``weighed`` signals, and W for ``noises`` noises.
        """
        _, m, r = self.sizes
        found: dict[str, Any] = {}
        for (Q, R, N), joint, a, b in (
            (("Q", "R", "N"), "QXU", weighed, m),
            (("W", "V", "WV"), "QWV", noises, r),
        ):
            for key, shape in (Q, (a, a)), (R, (b, b)), (N, (a, b)):
                if key in given:
                    self.scope.seen.update(prefix + key for prefix in self.scope.prefixes)
                elif key == "N" and self._is_horizon(shape, found | given):
                    continue
                elif (M := self.find(key, shape)) is not None:
                    found[key] = M
            if not found.keys() & {Q, R, N} and (M := self.find(joint, (a + b, a + b))) is not None:
                found |= {Q: M[:a, :a], R: M[a:, a:], N: M[:a, a:]}
                self.sources |= dict.fromkeys((Q, R, N), self.sources.pop(joint))
        return found

    def _scalar(self, name: str) -> float | None:
        """The value of a variable that is one finite number, or None for any other."""
        variables = self.scope.variables
        if name not in variables or set(shape_of(variables[name])) - {1}:
            return None
        try:
            array = as_matrix(name, variables[name])
        except InputError:
            return None
        return float(array.item()) if array.size == 1 else None

    def _is_horizon(self, shape: tuple[int, int], weights: dict[str, Any]) -> bool:
        """Whether N is a count, such as a horizon, that cannot be the cross weight beside these."""
        name = self._name("N", None)
        if name is None or "N" in self.scope.variables.renamed:
            return False
        count = self._scalar(name)
        if count is None or count < 1 or count % 1:
            return False
        # A small n has its own rules, since it may be one of the plant's sizes.
        if leaf(name) == "n" and (count in self.sizes or (self.capitals and shape != (1, 1))):
            return False
        if shape == (1, 1):
            Q, R = (weights.get(key) for key in "QR")
            Q, R = (checks.real_array("A weight", 1 if M is None else M, FLOAT) for M in (Q, R))
            # A scalar N can be a cross weight if [Q N; N R] is semidefinite, so if N^2 <= Q R.
            if is_traced((Q, R)) or np.any(count**2 <= Q.max() * R.max()):
                return False
        self.remarks.append(
            f"{name} = {count:.15g} is not used, since it cannot be a cross weight."
        )
        return True

    def _is_size(self, name: str, key: str) -> bool:
        """Whether n is the number of states. An r or q that might be a count as well is refused."""
        value, states = self._scalar(name), self.sizes[0]
        if key == "N" and value == states and self.sizes[:2] != (1, 1):
            return True
        counts = self.capitals or self._scalar(name[:-1] + "n") == states
        # A weight of 1 is the default, so either reading of it gives the same plant.
        if value in self.sizes and (key == "N" or (key in ("Q", "R") and counts and value != 1)):
            raise InputError(
                f"{name} = {value:g} could be {_MEANINGS[key]} {key}, or one of the plant's sizes. "
                f"Rename it {key}, or leave it out with {how_to_ignore(name)}."
            )
        return False

    def _where_noise_enters(self, name: str) -> str:
        """The refusal of a Qn that is one number, which kalman would put at the inputs."""
        message = f"{name} is one number, and no G says where that noise enters."
        if B := self._input_matrix():
            message += f" For noise at the inputs, say {how_to_name('G', B)}."
        return f"{message} For that multiple of the identity, say {how_to_name('W', name)}."

    def _checked(self, name: str, key: str, shape: tuple[int, int]) -> np.ndarray:
        """The variable as a matrix of this shape, which must be valid for the role ``key``."""
        variables, is_weight = self.scope.variables, key in (*WEIGHTS, "QXU", "QWV")
        M = as_matrix(name, self.scope.value(name))
        if not is_weight and key != "E" and M.size == 1 and not M.any():
            return np.zeros(shape)
        if leaf(name).lower() == "qn" and M.size == 1 < shape[0] and "G" not in self.sources:
            raise InputError(self._where_noise_enters(name))
        try:
            if not is_weight:
                return checks.matrix(name, M, FLOAT, *shape)
            # MATLAB has no scalars or flat lists, only thin matrices.
            M = checks.weight(name, M.squeeze() if variables.from_matlab else M, FLOAT, shape[0])
            checks.require_definite(
                name, M, strict=key == "R" or (key == "V" and "H" not in self.sources)
            )
            return M
        except InputError as error:
            raise InputError(f"{name} cannot be {_MEANINGS[key]}: {error}") from None


def _could_be(key: str, wanted: tuple[int, int], value: Any) -> bool:
    """Whether a shape is anything like this matrix's. Any square could be a faulty weight."""
    if isinstance(value, Unreadable) or is_description(value):
        return False
    long = tuple(size for size in shape_of(value) if size != 1)
    if key in WEIGHTS:
        return long in ((), wanted[:1]) or (len(long) == 2 and long[0] == long[1])
    return sorted(long) == sorted(size for size in wanted if size != 1)
