"""Decide whether a controller is globally optimal for a plant.

The controller may have any order, and its loop is u = +K y. It may be a file that --output saved,
or one of your own with A, B and C, or Ak, Bk and Ck.
"""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from . import console, output_files, plant_arguments

if TYPE_CHECKING:
    from ..youla.certificate import Certificate

EXAMPLES = """
lqgjax certify plant.mat controller.mat
lqgjax certify plant.toml result.json --rtol 1e-4 --json
lqgjax certify plant.mat digital.mat --sample-time 0.01
lqgjax certify --example doyle designs.mat --controller-variable K2
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plant_arguments.add_plant_arguments(parser)
    parser.add_argument("controller", metavar="CONTROLLER", help="the controller's file")
    add_certificate_arguments(parser)
    output_files.add_output_arguments(parser, "the certificate")
    parser.set_defaults(intermixed=True)


def add_certificate_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --rtol and the flags for reading a controller, which `lqgjax solve` takes too."""
    plant_arguments.add_controller_arguments(parser)
    parser.add_argument(
        "--rtol",
        type=float,
        help="the gap, relative to the cost, that counts as optimal (default: 1e-8)",
    )


def certificate_fields(certificate: Certificate) -> dict[str, Any]:
    """A certificate's verdict and figures by name, for JSON."""
    return {
        name: getattr(certificate, name)
        for name in ("cost", "optimal", "gap", "excess_cost", "rtol")
    }


def print_certificate(certificate: Certificate) -> None:
    """Print a certificate's figures and its verdict in words."""
    cost = float(certificate.cost)
    print(f"Cost         {cost:.12g}")
    sides = {
        "Gap": (certificate.gap, "above the optimal cost, from the Riccati solutions"),
        "Excess cost": (certificate.excess_cost, "saved by one Youla step, a lower bound"),
    }
    for name, (value, meaning) in sides.items():
        if math.isfinite(value):
            share = float(value) / cost if cost else 0
            print(f"{name:<12} {float(value):.3g} ({share:.3g} of the cost): {meaning}")
    if int(certificate.status):
        print("Certificate  none" + (": there is no verdict" if math.isfinite(cost) else ""))
    elif certificate.optimal:
        print(f"Certificate  globally optimal: both are within {certificate.rtol:.3g} of the cost")
    else:
        print(f"Certificate  NOT optimal: the gap is more than {certificate.rtol:.3g} of the cost")


def run(args: argparse.Namespace) -> int:
    from ..base.status import Status
    from ..youla.certificate import certify, tolerance

    if args.file is None and args.example is None:
        raise InputError("Give the plant's FILE or --example NAME, and then the CONTROLLER.")
    output_files.check_outputs(args.output, None, args.file, args.controller)
    plant = plant_arguments.read_plant(args).plant
    k = plant_arguments.read_controller(args.controller, plant, args)
    rtol = tolerance(args.rtol, plant.A.dtype)
    certificate = certify(plant, k, rtol=rtol, feedthrough=args.feedthrough)
    status = Status(int(certificate.status))
    if args.json:
        console.print_json(
            certificate_fields(certificate) | console.status_fields(certificate) | {"dt": plant.dt}
        )
    else:
        print_certificate(certificate)
    output_files.save_output(args, certificate)
    if status != Status.OK:
        console.note(f"lqgjax: {console.cause(certificate, plant, k)}")
    # An unstable loop is a verdict too: the controller is not optimal.
    if status in (Status.OK, Status.NOT_STABILIZING):
        return console.OK if certificate.optimal else console.NOT_OPTIMAL
    return console.FAILED
