"""Large images: `shrec run` beside the floor, which is to read the stacks and take one FFT of each image."""

from __future__ import annotations

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mrcfile
import starfile
from data import DataSet, data_set
from scipy import fft
from timing import print_machine, time_shrec


def floor_seconds(data: DataSet, threads: int) -> float:
    """With the stacks shared between the threads, and one image at a time, which stays in the cache."""
    names = starfile.read(data.star)["particles"]["rlnImageName"].str.split("@").str[1].unique()

    def transform(stack: Path) -> None:
        with mrcfile.mmap(stack) as file:
            for image in file.data:
                fft.rfft2(image)

    began = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(transform, (data.star.parent / name for name in names)))
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=20_000)
    parser.add_argument("--box", type=int, default=400)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()

    print_machine()
    data = data_set("rod", arguments.segments, arguments.box)
    print(f"{data.segments} segments of {arguments.box} pixels, {arguments.threads} threads")
    # The first pass also brings the stacks into the page cache, for both.
    floor = min(floor_seconds(data, arguments.threads) for _ in range(2))
    print(f"floor: {floor:.1f} s", flush=True)
    run = time_shrec(data, arguments.threads)
    print(f"shrec: {run}\n{run.seconds / floor:.1f} times the floor")


if __name__ == "__main__":
    main()
