"""The time and the peak memory of `shrec polish`, for any number of segments of 400 pixels at 1.1 Å.

    python benchmarks/polishing.py 2000 20000 --folder /tmp/polishing

A small simulated set is searched once, and then repeated under other names. Its noise repeats too, so the
resolution that comes out means nothing. The dose is so high that the work goes on to the finest detail.
The peak is that of all processes together.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from timing import measure, print_machine

from shrec_scipion.core.simulate import Experiment, discrete_helix, simulate
from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.results import read_result
from shrec_scipion.io.star import read_star, write_star
from shrec_scipion.stages.simulate import write_project

# Symmetry, and inner and outer radius in Å. The layer lines grow in number with the rise and the radius.
HELICES = {"tmv": (Symmetry(1.408, 22.03), 20, 90), "actin": (Symmetry(27.5, 166.7), 5, 45)}
EXPERIMENT = Experiment(
    filaments=8,
    segments_per_filament=32,
    box_px=400,
    pixel_angstrom=1.1,
    step_angstrom=44.0,
    dose=200.0,
    depth=1,
    defocus_error_angstrom=100.0,
)


def shrec(*words: object) -> tuple[float, float]:
    """Seconds and peak GB of one command."""
    return measure([sys.executable, "-m", "shrec_scipion", *words, "--overwrite"])


def repeated(folder: Path, segments: int) -> Path:
    """A table of so many segments, whose stacks are links to the set's own."""
    blocks = read_star(folder / "particles.star")
    copy, row = np.divmod(np.arange(segments), len(blocks["particles"]))
    rows = blocks["particles"].take(row)
    for label, name in (("rlnImageName", "Extract/"), ("rlnMicrographName", "Micrographs/")):
        rows[label] = [text.replace(name, f"Copy{each}/") for text, each in zip(rows.text(label), copy)]
    for each in np.unique(copy):
        if not (folder / f"Copy{each}").exists():
            (folder / f"Copy{each}").symlink_to("Extract")
    write_star(folder / "repeated.star", {**blocks, "particles": rows})
    return folder / "repeated.star"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("segments", type=int, nargs="+")
    parser.add_argument("--helix", choices=HELICES, default="tmv")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--folder", type=Path, required=True, help="keeps the set and its search")
    arguments = parser.parse_args()
    folder, threads = arguments.folder.absolute() / arguments.helix, ("--threads", arguments.threads)
    search, polished = folder / "search", folder / "polished"
    print_machine()
    if not (search / "result.json").exists():
        write_project(simulate(discrete_helix(*HELICES[arguments.helix]), EXPERIMENT), folder, with_map=False)
        shrec("run", folder / "particles.star", "-o", search, "--no-polish", *threads)
    print("segments  µm  seconds  peak GB  verdict")
    for count in arguments.segments:
        seconds, peak_gb = shrec(
            "polish", repeated(folder, count), "--from", search, "-o", polished, *threads
        )
        result = read_result(polished)
        posed = result.measurements["segments_posed"]
        length = posed * EXPERIMENT.step_angstrom / 1e4
        print(f"{posed:8.0f} {length:3.0f} {seconds:8.0f} {peak_gb:8.2f}  {result.verdict}", flush=True)


if __name__ == "__main__":
    main()
