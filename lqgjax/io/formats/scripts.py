"""Scripts and diagrams, which are never run. Each is refused with the line that saves its model."""

import re
from pathlib import Path

from ...base.display import printable
from ...base.errors import InputError

SCRIPT_SUFFIXES = (".m", ".mlx", ".slx", ".mdl", ".py")

# So much of a script is searched for its variables.
_LONGEST_SCRIPT = 2**20
# The most variables that the suggested ``save`` lists by name.
_MOST_NAMES = 12
_ASSIGNMENT = re.compile(r"(?m)(?:^|;)[ \t]*+([A-Za-z]\w*+)[ \t]*+=")
# After one of these words, the assignments no longer say which variables exist at the end.
_UNPREDICTABLE = re.compile(r"\b(if|switch|try|while|function|load|run|eval|clear(vars)?)\b")


def looks_like_matlab(data: bytes) -> bool:
    """Whether a text assigns a matrix and ends the statement with a semicolon."""
    return bool(re.search(rb"(?m)^\w++ *+= *+\[[^=\]]*+\] *+;", data[:_LONGEST_SCRIPT]))


def _assigned_names(script: str) -> list[str]:
    """The variables of a plain list of assignments. Any other script gives none."""
    code = re.sub(r"[%#].*", "", script)
    names = _ASSIGNMENT.findall(code)
    if "%{" in script or not names or len(names) != code.count("="):
        return []
    # Many scripts begin with "clear", which takes nothing from what follows.
    body = code[code.index("=") :]
    if _UNPREDICTABLE.search(body) or re.search(r"\b(load|run|if)\b", code):
        return []
    names = list(dict.fromkeys(names))
    return names if len(names) <= _MOST_NAMES else []


def script_refusal(path: Path, data: bytes) -> InputError:
    """The error for a file that holds a program in place of numbers."""
    suffix, stem = path.suffix.lower(), printable(path.stem).replace("'", "''")
    if suffix == ".py":
        return InputError(
            "This is a Python script, which is never run. Have it save its matrices with: "
            "numpy.savez('model.npz', A=A, B=B, C=C), and any D, dt and weights likewise."
        )
    if suffix in (".slx", ".mdl"):
        return InputError(
            "This is a Simulink model, which is never run. Linearize and save it in MATLAB with: "
            f"[A,B,C,D] = linmod('{stem}'); save('{stem}.mat','A','B','C','D','-v7')"
        )
    script = data.decode("utf-8-sig", "replace") if len(data) <= _LONGEST_SCRIPT else ""
    if re.match(r"(?:\s|[%#].*+)*+function\b", script):
        return InputError(
            "This is a MATLAB function, which is never run. Call it in MATLAB or Octave, and "
            f"save the matrices that it returns with: save('{stem}.mat','-v7')"
        )
    # With no names, save takes every variable, so that no D, Ts or weight is left behind.
    names = "".join(f"'{name}'," for name in _assigned_names(script))
    run = f"run('{stem}{suffix}'); " if suffix in (".m", ".mlx") else ""
    return InputError(
        "This is a MATLAB script, which is never run. Run it in MATLAB or Octave, and save its "
        f"matrices with: {run}save('{stem}.mat',{names}'-v7')"
    )
