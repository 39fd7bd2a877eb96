"""`shrec run` and `shrec pose`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from shrec_scipion.cli.common import add_output_options, add_thread_options, positive_float, positive_int
from shrec_scipion.cli.printing import print_result
from shrec_scipion.cli.spectral import add_spectral_options, spectral_options
from shrec_scipion.stages.options import HANDS, METHODS, Options

HAND_HELP = "projections cannot tell the hand, so choose it"


def add_commands(commands: Any) -> None:
    """Add this module's subcommands."""

    summary = "find the symmetry of helical segments, their poses and a map"
    parser = commands.add_parser("run", help=summary, description=summary.capitalize() + ".")
    parser.add_argument(
        "star", type=Path, metavar="PARTICLES.star", help="extracted or 2D-classified segments"
    )
    add_output_options(parser)
    parser.add_argument(
        "--method", choices=METHODS, default="auto", help="default: auto, which picks from the data"
    )
    parser.add_argument(
        "--kind",
        type=positive_int,
        default=1,
        metavar="K",
        help="which kind of a mixture to solve (default: 1, the largest)",
    )
    add_thread_options(parser)
    known = parser.add_argument_group("what you know, if anything")
    known.add_argument("--cn", type=positive_int, metavar="N", help="the rotational symmetry")
    known.add_argument("--diameter", type=positive_float, metavar="A", help="the outer diameter, in Å")
    known.add_argument("--rise", type=float, nargs=2, metavar=("MIN", "MAX"), help="limits on the rise, in Å")
    known.add_argument(
        "--twist",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="limits on the twist, in degrees, of either hand",
    )
    known.add_argument("--hand", choices=HANDS, default="right", help=f"{HAND_HELP} (default: right)")
    add_spectral_options(parser)
    parser.set_defaults(action=_run)

    summary = "pose segments and make a map under any candidate of a finished run"
    parser = commands.add_parser("pose", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("star", type=Path, metavar="PARTICLES.star", help="any segments of that specimen")
    parser.add_argument(
        "--from", dest="source", type=Path, required=True, metavar="RUN", help="the run's folder"
    )
    parser.add_argument("--candidate", type=positive_int, default=1, metavar="K", help="default: 1, the best")
    parser.add_argument("--hand", choices=HANDS, help=f"{HAND_HELP} (default: as in that run)")
    add_output_options(parser)
    add_thread_options(parser)
    parser.set_defaults(action=_pose)


def _run(arguments: argparse.Namespace) -> None:
    from shrec_scipion.stages.run import run

    options = Options(
        method=arguments.method,
        cn=arguments.cn,
        diameter_angstrom=arguments.diameter,
        rise_angstrom=arguments.rise and tuple(arguments.rise),
        twist_deg=arguments.twist and tuple(arguments.twist),
        hand=arguments.hand,
        kind=arguments.kind,
        threads=arguments.threads,
        overwrite=arguments.overwrite,
        spectral=spectral_options(arguments),
    )
    print_result(run(arguments.star, arguments.output, options), arguments.output)


def _pose(arguments: argparse.Namespace) -> None:
    from shrec_scipion.stages.run import pose

    choices = {name: getattr(arguments, name) for name in ("candidate", "hand", "threads", "overwrite")}
    print_result(pose(arguments.star, arguments.source, arguments.output, **choices), arguments.output)
