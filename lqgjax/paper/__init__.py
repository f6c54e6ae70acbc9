"""The paper's two examples. Each has ``compute()``, and ``text`` and ``FIGURES`` to show that."""
