"""The median of several runs of the benchmarks, with its range.

    python -m benchmarks.medians first/float64.json second/float64.json third/float64.json

A row of one run belongs with the row in the same place of each other run.
"""

import argparse
import json
import statistics
from pathlib import Path
from typing import Any

from .timing import cell, print_table


def _summary(values: list) -> Any:
    """One value if the runs agree, and otherwise the median of the numbers with their range."""
    if all(value == values[0] for value in values):
        return values[0]
    if not all(isinstance(value, int | float) for value in values):
        return " / ".join(map(cell, values))
    return f"{cell(statistics.median(values))} ({cell(min(values))} to {cell(max(values))})"


def medians(reports: list[dict]) -> dict[str, list[dict]]:
    """The summarized rows of each benchmark that all the reports have."""
    summarized = {}
    for name in reports[0]["results"]:
        tables = [report["results"].get(name) for report in reports]
        if None in tables:
            continue
        if len({tuple(row.get("work") for row in table) for table in tables}) > 1:
            raise SystemExit(f"The runs of {name} have different rows. Was one of them cut off?")
        summarized[name] = [
            {key: _summary([row[key] for row in rows]) for key in rows[0]}
            for rows in zip(*tables, strict=True)
        ]
    return summarized


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reports", nargs="+", type=Path, metavar="JSON")
    for table in medians([json.loads(p.read_text()) for p in parser.parse_args().reports]).values():
        print_table(table)
