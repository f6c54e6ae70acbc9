"""Run the benchmarks on whatever device JAX finds, and write them as JSON and a plot.

The default set needs nothing but this repository. SLICOT and SciPy always run in float64.
"""

import argparse
import datetime
import importlib
import importlib.metadata
import importlib.util
import inspect
import json
import os
import platform
from collections.abc import Iterable, Iterator
from pathlib import Path

FORMAT_VERSION = 1
SPEED = ("equations", "synthesis", "training", "scaling", "startup", "repeated_calls", "design")
OTHERS = (
    "device",
    "gpu",
    "first_release",
    "second_release",
    "third_release",
    "size",
    "plants",
    "sampled_plants",
    "certificate",
    "optimizers",
    "design_plants",
    "h_infinity",
    "tuning",
    "training_recipe",
    "model_free",
    "policies",
    "identification",
    "filtering",
    "nonlinear",
    "sweep_scale",
)
PACKAGES = (
    "lqgjax",
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "slycot",
    "ctrlsys",
    "control",
    "diffrax",
    "contrax",
    "cvxpy",
    "dynamax",
    "statsmodels",
    "sippy-unipi",
)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--device",
        choices=("cpu", "gpu", "simulated-gpu"),
        help="default: the one that JAX picks. A simulated GPU gives counts, and no times",
    )
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SPEED + OTHERS,
        metavar="NAME",
        help=f"default: {' '.join(SPEED)}; also {' '.join(OTHERS)}",
    )
    parser.add_argument(
        "--quick", action="store_true", help="only the smallest cases, or on a GPU eight minutes"
    )
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"), metavar="FOLDER")
    args = parser.parse_args()
    if args.device == "simulated-gpu":
        if args.only not in (None, ["device"]):
            parser.error('only the benchmark "device" runs on a simulated GPU')
        args.only = ["device"]
    elif args.only is None and args.device == "gpu":
        args.only = ["device"] if args.quick else ["device", *SPEED]
    elif args.only is None:
        args.only = SPEED
    return args


def _require_gpu() -> None:
    import jax

    try:
        jax.devices("gpu")
    except RuntimeError as error:
        raise SystemExit(
            "JAX finds no GPU. Check that nvidia-smi shows one, and install a CUDA build, as with "
            f'pip install "jax[cuda13]". Or leave out --device gpu.\nJAX said: {error}'
        ) from None


def _machine() -> dict:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "date": datetime.date.today().isoformat(),
        "device": jax.devices()[0].device_kind,
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "blas_threads": os.environ["OPENBLAS_NUM_THREADS"],
        "python": platform.python_version(),
        "versions": {name: _version(name) for name in PACKAGES},
    }


def _version(name: str) -> str | None:
    """None for a peer that is not installed. lqgjax itself may be a checkout."""
    if name == "lqgjax":
        return importlib.import_module(name).__version__
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _recorded(rows: Iterable[dict], name: str, report: dict, path: Path) -> Iterator[dict]:
    """The rows of one benchmark. Each is in the report's file before it is passed on."""
    from lqgjax.base.atomic import atomic_write

    def write() -> None:
        strict = json.loads(json.dumps(report), parse_constant=lambda _: None)
        with atomic_write(path) as file:
            file.write(json.dumps(strict, indent=1).encode())

    report["results"][name] = []
    write()
    for row in rows:
        report["results"][name].append(row)
        write()
        yield row


def _plot(report: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for rows in report["results"].values() for row in rows if "ratio" in row][::-1]
    figure = Figure(figsize=(9, 1.6 + 0.24 * len(rows)), dpi=110, layout="constrained")
    axis = figure.subplots()
    labels = [f"{row['work']}  /  {row['peer']}" for row in rows]
    bars = axis.barh(labels, [row["ratio"] - 1 for row in rows], left=1)
    axis.margins(x=0.1)
    axis.bar_label(bars, [f"{row['ratio']:.1f}x" for row in rows], padding=4, fontsize=8)
    targets = [(row["target"], i) for i, row in enumerate(rows) if row.get("target")]
    if targets:
        axis.plot(*zip(*targets, strict=True), "k|", markersize=10, label="target")
        axis.legend(loc="upper right")
    axis.set(xscale="log", xlabel="times faster than the peer", ylim=(-0.6, len(rows) - 0.4))
    axis.tick_params(axis="y", labelsize=8)
    m = report["machine"]
    figure.suptitle(
        f"{m['device']} ({m['processor']}, {m['cores']} cores), {report['dtype']}, "
        f"lqgjax {m['versions']['lqgjax']}, JAX {m['versions']['jax']}",
        fontsize=10,
    )
    figure.savefig(path)


def main() -> None:
    """Run the benchmarks. The JSON is rewritten after each row, and the plot after each table."""
    args = _arguments()
    if args.device in ("cpu", "simulated-gpu"):
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif args.device:
        os.environ.pop("JAX_PLATFORMS", None)  # JAX then prefers a GPU of any make.
    # The peers are faster with one BLAS thread at these sizes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Some benchmarks start processes, which need the GPU's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    if args.device == "gpu":
        _require_gpu()

    from .timing import print_table

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # This turns ours off too.
    report = {
        "format_version": FORMAT_VERSION,
        "machine": _machine(),
        "dtype": args.dtype,
        "results": {},
    }
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        run = importlib.import_module(f"benchmarks.{name}").run
        options = {"dtype": args.dtype} if "dtype" in inspect.signature(run).parameters else {}
        if args.dtype != "float64" and not options:
            print(f"\n{name} runs only in float64, and is left out.")
            continue
        rows = run(args.quick, **options)
        print_table(_recorded(rows, name, report, args.output / f"{args.dtype}.json"))
        has_ratios = any("ratio" in row for row in report["results"][name])
        if has_ratios and importlib.util.find_spec("matplotlib"):
            _plot(report, args.output / f"{args.dtype}.png")
        jax.clear_caches()


if __name__ == "__main__":
    main()
