"""One process of one thread against several threads, and against several MPI ranks.

Cores that share a cache or a host slow each other. Separate runs at the same time show the most that the
machine's cores can gain, whatever the program does.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ThreadPoolExecutor
from statistics import mean, median

from data import DataSet, data_set
from timing import Run, print_machine, time_shrec

from shrec_scipion.core.simulate import same_poses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=20_000)
    parser.add_argument("--box", type=int, default=128)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()

    print_machine()
    data, options = data_set("rod", arguments.segments, arguments.box), ["--method", arguments.method]
    setups = {
        "1 thread": (1, 1),
        f"{arguments.cores} threads": (arguments.cores, 1),
        f"{arguments.cores} ranks": (1, arguments.cores),
    }
    print(f"{arguments.method}, {data.segments} segments")
    runs: dict[str, list[Run]] = {name: [] for name in setups}
    together = []
    # In turn, so that a slow spell of the machine falls on all alike.
    for _ in range(arguments.repeats):
        for name, (threads, ranks) in setups.items():
            runs[name].append(time_shrec(data, threads, ranks, options))
            print(f"{name}: {runs[name][-1]}", flush=True)
        together.append(separate_seconds(data, arguments.cores, options))
        print(f"{arguments.cores} separate runs at once: {together[-1]:.1f} s each", flush=True)
    alone = runs["1 thread"]
    for name, own in runs.items():
        seconds = median(run.seconds for run in own)
        gain = median(run.seconds for run in alone) / seconds
        answer = "the same" if all(same_answer(run, alone[0]) for run in own) else "ANOTHER"
        print(f"{name}: median {seconds:.1f} s, {gain:.2f} times as fast, {answer} answer")
    ceiling = arguments.cores * median(run.seconds for run in alone) / median(together)
    print(f"separate runs: median {median(together):.1f} s, so the cores can gain {ceiling:.2f} times")


def separate_seconds(data: DataSet, count: int, options: list[str]) -> float:
    """The mean time of this many runs of one thread, started together."""
    with ThreadPoolExecutor(count) as pool:
        return mean(pool.map(lambda _: time_shrec(data, 1, 1, options).seconds, range(count)))


def same_answer(run: Run, other: Run) -> bool:
    """Whether the verdict's words and the poses agree."""
    return run.result.reason == other.result.reason and (not run.poses or same_poses(run.poses, other.poses))


if __name__ == "__main__":
    main()
