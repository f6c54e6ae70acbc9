"""The paper's two examples, each a module with the same three names.

- ``PARTS`` maps the name of each part to the function that computes it, as a dict of plain values.
- ``text`` makes the report from those dicts, merged into one.
- ``FIGURES`` maps the name of each figure to the function that draws it from that merged dict.
"""
