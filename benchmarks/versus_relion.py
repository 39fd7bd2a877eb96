"""`shrec run`, told nothing, beside RELION's Class3D from a cylinder, told the symmetry and the diameter."""

from __future__ import annotations

import argparse
import shutil
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Generator

from data import SPECIMENS, DataSet, data_set
from timing import describe, print_machine, time_shrec

from shrec_scipion.core.simulate import Scores
from shrec_scipion.core.types import Candidate
from shrec_scipion.relion.commands import (
    CYLINDER_LOWPASS_ANGSTROM,
    Alignment,
    classify_command,
    cylinder_command,
)
from shrec_scipion.relion.helix import Helix

# RELION has settled at an iteration whose polarity is this good, if the next gains less than this share.
SETTLED_POLARITY, SETTLED_GAIN = 0.85, 0.1


def iterations(data: DataSet, threads: int, most: int) -> Generator[tuple[float, Scores], None, None]:
    """The seconds so far and the scores, as each iteration ends. Closing the generator stops RELION."""
    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch) / "log", "w") as log:
        folder = Path(scratch)
        cylinder, classify = _commands(data, folder, threads, most)
        subprocess.run(cylinder, cwd=folder, stdout=log, check=True)
        began = time.time()
        with subprocess.Popen(classify, cwd=data.star.parent, stdout=log, stderr=log) as relion:
            try:
                for number in range(1, most + 1):
                    poses = folder / f"run_it{number:03d}_data.star"
                    # RELION writes the sampling last.
                    last = folder / f"run_it{number:03d}_sampling.star"
                    while relion.poll() is None and not last.exists():
                        time.sleep(1)
                    if not last.exists():
                        raise SystemExit((folder / "log").read_text()[-2000:])
                    yield poses.stat().st_mtime - began, data.score(data.read_poses(poses))
            finally:
                relion.kill()


def _commands(data: DataSet, folder: Path, threads: int, most: int) -> tuple[list[str], list[str]]:
    simulation, symmetry = data.project.simulation, data.project.symmetry
    experiment, diameter = simulation.experiment, 2 * simulation.helices[0].radius_angstrom
    helix = Helix(experiment.box_px, experiment.pixel_angstrom, diameter, experiment.step_angstrom)
    # Ranges of no width spare RELION its symmetry search.
    truth = Candidate(symmetry, 0.0, 0.0, 0.0, (symmetry.rise_angstrom,) * 2, (symmetry.twist_deg,) * 2)
    alignment, reference = (
        Alignment(False, lowpass_angstrom=CYLINDER_LOWPASS_ANGSTROM),
        folder / "cylinder.mrc",
    )
    classify = classify_command(helix, truth, alignment, 1, most, data.star, reference, folder / "run")
    speed = ["--j", str(threads), "--pool", "30", "--preread_images", "--dont_combine_weights_via_disc"]
    return cylinder_command(helix, reference), classify + speed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--specimen", choices=SPECIMENS, default="sheath")
    parser.add_argument("--segments", type=int, default=2000)
    parser.add_argument("--box", type=int, default=128)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=10, help="the most that RELION gets")
    arguments = parser.parse_args()
    if not shutil.which("relion_refine"):
        raise SystemExit("relion_refine is not on the PATH.")

    print_machine()
    version = subprocess.run(["relion_refine", "--version"], capture_output=True, text=True).stdout
    print(" ".join(version.split()))
    data = data_set(arguments.specimen, arguments.segments, arguments.box)
    ours = time_shrec(data, arguments.threads)
    print(f"{arguments.specimen}, {data.segments} segments\nshrec: {ours}", flush=True)

    before = None
    with closing(iterations(data, arguments.threads, arguments.iterations)) as relion:
        for number, (seconds, scores) in enumerate(relion, 1):
            print(f"RELION, iteration {number}: {seconds:.0f} s, {describe(scores)}", flush=True)
            if before and _has_settled(before[1], scores):
                print(f"RELION settled in {before[0]:.0f} s, {before[0] / ours.seconds:.1f} times as long")
                return
            before = seconds, scores
    print(f"RELION had not settled after {seconds:.0f} s, {seconds / ours.seconds:.1f} times as long")


def _has_settled(scores: Scores, following: Scores) -> bool:
    gain = 1 - following.lattice_angstrom / scores.lattice_angstrom
    return scores.polarity >= SETTLED_POLARITY and gain < SETTLED_GAIN


if __name__ == "__main__":
    main()
