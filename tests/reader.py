"""Runs the manual's code as a reader would. A script, so that the suite's settings stay out.

With a page, its blocks run in order. Without one, every docstring's example does.
"""

import doctest
import importlib
import pkgutil
import re
import sys
import warnings
from pathlib import Path


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_page(page):
    namespace = {"__name__": "manual"}
    for number, block in enumerate(code_of(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


def run_docstrings():
    import jax

    import lqgjax

    runner = doctest.DocTestRunner()
    names = [module.name for module in pkgutil.walk_packages(lqgjax.__path__, "lqgjax.")]
    for name in (name for name in names if "__main__" not in name):
        for example in doctest.DocTestFinder().find(importlib.import_module(name)):
            runner.run(example)
            jax.config.update("jax_enable_x64", False)  # The next does not inherit it.
    if runner.failures or runner.tries <= 10:
        sys.exit(f"{runner.failures} of {runner.tries} examples failed.")


if __name__ == "__main__":
    warnings.filterwarnings("error", message=".*JAX will compute in float32")
    if sys.argv[1:]:
        run_page(Path(sys.argv[1]))
    else:
        run_docstrings()
