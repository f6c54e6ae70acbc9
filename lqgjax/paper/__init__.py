"""The paper's two examples. Each has ``PARTS`` to compute, and ``text`` and ``FIGURES``."""
