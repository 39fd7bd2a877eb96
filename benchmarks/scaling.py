"""How time and peak memory grow with ten times the segments."""

from __future__ import annotations

import argparse

from data import MOST_SEGMENTS, data_set
from timing import print_machine, time_shrec


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=20_000, help="of the smaller set")
    parser.add_argument("--box", type=int, default=128)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--methods", nargs="+", default=["auto", "spectral"])
    arguments = parser.parse_args()

    print_machine()
    simulated = min(arguments.segments, MOST_SEGMENTS)
    sets = [data_set("rod", factor * arguments.segments, arguments.box, simulated) for factor in (1, 10)]
    for method in arguments.methods:
        runs = []
        for data in sets:
            runs.append(time_shrec(data, arguments.threads, options=["--method", method]))
            print(f"{method}, {data.segments} segments: {runs[-1]}", flush=True)
        time, memory = runs[1].seconds / runs[0].seconds, runs[1].peak_gb / runs[0].peak_gb
        print(f"{method}: time × {time:.1f}, memory × {memory:.2f}")


if __name__ == "__main__":
    main()
