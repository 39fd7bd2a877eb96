"""`shrec extract` on few and on many micrographs, beside `relion_preprocess`, and the whole `shrec run`."""

from __future__ import annotations

import argparse
import os
import resource
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any, Sequence

import numpy as np
from data import CACHE, SPECIMENS
from scipy import signal
from timing import measure, print_machine

from shrec_scipion.core.simulate import Experiment, same_symmetry, simulate
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.results import read_result
from shrec_scipion.io.star import Table, read_star, write_star

SIDE_PX, PIXEL_ANGSTROM, SIMULATED, FILAMENTS = 4096, 1.0, 10, 3
# Filaments are simulated at twice the micrographs' pixel, side by side.
EXPERIMENT = Experiment(
    filaments=SIMULATED * FILAMENTS,
    filaments_per_micrograph=FILAMENTS,
    segments_per_filament=12,
    box_px=256,
    pixel_angstrom=2 * PIXEL_ANGSTROM,
    step_angstrom=130.0,
    psi_deg=90.0,
    snr=0.1,
)


def simulated_micrographs() -> Path:
    """The folder of a few micrographs of the rod, each with a start-end file, and of their table."""
    folder = CACHE / f"rod-micrographs-{SIDE_PX}px"
    if (folder / "micrographs.star").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    simulation, rng = simulate(SPECIMENS["rod"], EXPERIMENT), np.random.default_rng(0)
    side, box = SIDE_PX // 2, EXPERIMENT.box_px
    for number in range(SIMULATED):
        image, ends = rng.standard_normal((side, side), np.float32), []
        for lane in range(FILAMENTS):
            own = np.flatnonzero(simulation.segments.filament == number * FILAMENTS + lane)
            line = simulation.coordinate_px[own]
            line = line + np.floor([(lane + 0.5) * side / FILAMENTS, side / 2] - line.mean(axis=0))
            for index, (x, y) in zip(own, line.astype(int) - box // 2):
                image[y : y + box, x : x + box] = simulation.images[index]
            ends += [2 * line[0], 2 * line[-1]]
        image = signal.resample(signal.resample(image, SIDE_PX, axis=0), SIDE_PX, axis=1)
        write_map(folder / f"{number}.mrc", 30 - image + rng.normal(0, 0.5, image.shape), PIXEL_ANGSTROM)
        picks = Table(dict(zip(("rlnCoordinateX", "rlnCoordinateY"), np.transpose(ends))))
        write_star(folder / f"{number}_pick.star", {"": picks})
    ctf = simulation.segments.ctf[np.searchsorted(simulation.micrograph, np.arange(SIMULATED))]
    rows = Table({"rlnDefocusU": ctf.defocus_u_angstrom, "rlnDefocusV": ctf.defocus_v_angstrom})
    rows["rlnDefocusAngle"], rows["rlnOpticsGroup"] = ctf.astigmatism_deg, 1
    optics = {
        "rlnOpticsGroup": 1,
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnMicrographPixelSize": PIXEL_ANGSTROM,
    }
    optics.update(rlnVoltage=300.0, rlnSphericalAberration=2.7, rlnAmplitudeContrast=0.1)
    write_star(folder / "micrographs.star", {"optics": Table(optics), "micrographs": rows})
    return folder


def link_project(source: Path, count: int) -> None:
    """Make the working directory a project of `count` micrographs, which repeat those of `source`."""
    blocks = read_star(source / "micrographs.star")
    rows = blocks["micrographs"] = blocks["micrographs"].take(np.arange(count) % SIMULATED)
    rows["rlnMicrographName"] = [f"Micrographs/mic{number:04d}.mrc" for number in range(count)]
    os.mkdir("Micrographs")
    for number in range(count):
        for ending in (".mrc", "_pick.star"):
            os.link(source / f"{number % SIMULATED}{ending}", f"Micrographs/mic{number:04d}{ending}")
    write_star(Path("micrographs.star"), blocks)


def report(name: str, words: Sequence[Any]) -> None:
    """Run a command, and print its seconds, its processor seconds and its peak memory."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds, peak_gb = measure(words)
    processor = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    print(f"  {name}: {seconds:.1f} s, {processor:.1f} processor s, {peak_gb:.2f} GB", flush=True)


def compare(threads: int) -> None:
    """In the working directory. RELION is told the sizes that we chose."""
    shrec, options = [sys.executable, "-m", "shrec_scipion"], ["micrographs.star", "--threads", threads]
    report("shrec extract", [*shrec, "extract", *options, "-o", "ours"])
    result = read_result(Path("ours"))
    sizes = result.measurements
    shutil.rmtree("ours")
    relion = (
        "relion_preprocess --i micrographs.star --coord_suffix _pick.star --coord_dir ./ --part_dir Extract/ "
        "--part_star theirs.star --extract --norm --invert_contrast --helix --helical_tubes "
        "--helical_bimodal_angular_priors --helical_cut_into_segments --helical_nr_asu 1 "
        f"--helical_rise {sizes['spacing_angstrom']} --helical_outer_diameter {sizes['diameter_angstrom']} "
        f"--extract_size {round(sizes['box_px'] * sizes['pixel_angstrom'] / PIXEL_ANGSTROM)} "
        f"--scale {sizes['box_px']} --bg_radius {int(0.45 * sizes['box_px'])}"
    )
    report("relion_preprocess", relion.split())
    print(f"  {result.reason} RELION cut {len(read_star(Path('theirs.star'))['particles']):,}.")
    shutil.rmtree("Extract")


def run_whole(threads: int) -> None:
    """In the working directory, from the picks to the polished map."""
    words = ["run", "micrographs.star", "--threads", threads, "-o", "solved"]
    report("shrec run", [sys.executable, "-m", "shrec_scipion", *words])
    solved = read_result(Path("solved"))
    is_right = same_symmetry(solved.symmetry, SPECIMENS["rod"].symmetry)
    print(f"  {solved.verdict}, {solved.symmetry} ({'right' if is_right else 'WRONG'})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--micrographs", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--threads", type=int, default=1, help="ours; relion_preprocess has one")
    arguments = parser.parse_args()

    print_machine()
    source = simulated_micrographs().absolute()
    for count in arguments.micrographs:
        print(f"{count} micrographs of {SIDE_PX} pixels", flush=True)
        with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
            os.chdir(scratch)
            link_project(source, count)
            compare(arguments.threads)
            # Many copies of a filament share their noise, and then pass for a kind of their own.
            if count <= 2 * SIMULATED:
                run_whole(arguments.threads)
            os.chdir(source)


if __name__ == "__main__":
    main()
