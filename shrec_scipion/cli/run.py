"""`shrec run`, `shrec pose` and `shrec polish`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from shrec_scipion.cli.common import (
    add_output_options,
    add_switch,
    add_thread_options,
    positive_int,
    within,
)
from shrec_scipion.cli.extract import add_extraction_options, extraction_options
from shrec_scipion.cli.printing import print_result
from shrec_scipion.cli.spectral import add_spectral_options, spectral_options
from shrec_scipion.core.search.registry import AUTO, METHOD_SUMMARIES
from shrec_scipion.stages.run.options import ALL_KINDS, CONTRASTS, HANDS, METHODS, MIRRORED_VARIABLE, Options

HAND_HELP = "auto measures the hand, and takes right if the images do not show it"
POLISH_HELP = "refine the map at full resolution; this is not RELION's polishing"
MIRRORED_HELP = "the camera or a converter has mirrored the images"


def add_commands(commands: Any) -> None:
    """Add this module's subcommands."""

    summary = "go from micrographs or segments to the helical symmetry, a map and a report"
    parser = commands.add_parser("run", help=summary, description=summary.capitalize() + ".")
    parser.add_argument(
        "star",
        type=Path,
        metavar="INPUT",
        help="a STAR file of micrographs, with or without picks; or segments, as a STAR or .cs file",
    )
    add_output_options(parser)
    methods = "; ".join(f"{name}: {summary}" for name, summary in METHOD_SUMMARIES.items())
    parser.add_argument(
        "--method",
        choices=METHODS,
        default=AUTO,
        help=f"{methods} (default: auto, which picks from the data)",
    )
    parser.add_argument(
        "--kind",
        type=_kind,
        default=1,
        metavar="K",
        help="which kind of filament in a mixture gets a map, or `all` (default: 1, the commonest)",
    )
    parser.add_argument(
        "--effort",
        type=within("effort"),
        default=1.0,
        metavar="X",
        help="let the search do X times the usual work, if it ran out of budget (default: 1)",
    )
    parser.add_argument(
        "--target",
        type=within("resolution"),
        metavar="A",
        help="estimate how much data a map of this resolution, in Å, needs",
    )
    add_switch(
        parser,
        "polish",
        POLISH_HELP,
        "if the pixel is finer than 1.9 Å and the verdict is confident",
    )
    add_thread_options(parser)
    known = parser.add_argument_group("what you know, if anything")
    known.add_argument("--cn", type=within("Cn", positive_int), metavar="N", help="the rotational symmetry")
    known.add_argument("--diameter", type=within("diameter"), metavar="A", help="the outer diameter, in Å")
    known.add_argument("--rise", type=float, nargs=2, metavar=("MIN", "MAX"), help="limits on the rise, in Å")
    known.add_argument(
        "--twist",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="limits on the twist, in degrees, of either hand",
    )
    known.add_argument(
        "--symmetry",
        type=float,
        nargs=3,
        metavar=("RISE", "TWIST", "CN"),
        help="make the map with this symmetry, and compare it with the best found",
    )
    known.add_argument("--hand", choices=HANDS, default=AUTO, help=f"{HAND_HELP} (default: auto)")
    known.add_argument(
        "--contrast", choices=CONTRASTS, default=AUTO, help="how protein looks in the images (default: auto)"
    )
    add_switch(known, "phase-flipped", "the images are phase-flipped already", "found from the images")
    add_switch(known, "mirrored", MIRRORED_HELP, f"${MIRRORED_VARIABLE}, or no")
    add_extraction_options(parser)
    add_spectral_options(parser)
    parser.set_defaults(action=_run)

    summary = "align segments and make a map with any symmetry that a finished run lists"
    parser = commands.add_parser("pose", help=summary, description=summary.capitalize() + ".")
    parser.add_argument(
        "star", type=Path, metavar="INPUT", help="any segments or micrographs of that specimen"
    )
    parser.add_argument(
        "--from", dest="source", type=Path, required=True, metavar="RUN", help="the run's folder"
    )
    parser.add_argument(
        "--candidate",
        type=positive_int,
        default=1,
        metavar="K",
        help="which of its symmetries (default: 1, the best)",
    )
    parser.add_argument("--hand", choices=HANDS, help=f"{HAND_HELP} (default: as in that run)")
    add_switch(parser, "polish", POLISH_HELP, "if the images are finer than those of the search")
    add_output_options(parser)
    add_thread_options(parser)
    add_extraction_options(parser)
    parser.set_defaults(action=_pose)

    summary = "refine a finished run at full resolution, measure its hand and sharpen its map"
    parser = commands.add_parser("polish", help=summary, description=summary.capitalize() + ".")
    parser.add_argument(
        "star",
        type=Path,
        nargs="?",
        metavar="INPUT",
        help="any segments or micrographs of that specimen (default: the run's own)",
    )
    parser.add_argument(
        "--from", dest="source", type=Path, required=True, metavar="RUN", help="the run's folder"
    )
    parser.add_argument("--hand", choices=HANDS, help=f"{HAND_HELP} (default: as that run was told)")
    add_switch(parser, "mirrored", MIRRORED_HELP, "as in that run")
    add_output_options(parser)
    add_thread_options(parser)
    add_extraction_options(parser)
    parser.set_defaults(action=_polish)


def _kind(text: str) -> int | str:
    return text if text == ALL_KINDS else positive_int(text)


def _run(arguments: argparse.Namespace) -> None:
    from shrec_scipion.stages.run.entry import run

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
        symmetry=arguments.symmetry and tuple(arguments.symmetry),
        contrast=arguments.contrast,
        phase_flipped=arguments.phase_flipped,
        polish=arguments.polish,
        mirrored=arguments.mirrored,
        effort=arguments.effort,
        target_angstrom=arguments.target,
    )
    result = run(arguments.star, arguments.output, options, extraction_options(arguments))
    print_result(result, arguments.output)


def _pose(arguments: argparse.Namespace) -> None:
    from shrec_scipion.stages.run.entry import pose

    choices = {
        name: getattr(arguments, name) for name in ("candidate", "hand", "threads", "overwrite", "polish")
    }
    choices["extraction"] = extraction_options(arguments)
    print_result(pose(arguments.star, arguments.source, arguments.output, **choices), arguments.output)


def _polish(arguments: argparse.Namespace) -> None:
    from shrec_scipion.stages.run.entry import polish

    choices = {
        name: getattr(arguments, name) for name in ("star", "hand", "mirrored", "threads", "overwrite")
    }
    choices["extraction"] = extraction_options(arguments)
    print_result(polish(arguments.source, arguments.output, **choices), arguments.output)
