"""One process of one thread against several threads, and against several MPI ranks."""

from __future__ import annotations

import argparse

from data import data_set
from timing import print_machine, time_shrec

from shrec_scipion.core.simulate import same_poses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=20_000)
    parser.add_argument("--box", type=int, default=128)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()

    print_machine()
    data, options = data_set("rod", arguments.segments, arguments.box), ["--method", arguments.method]
    alone = time_shrec(data, 1, 1, options)
    print(f"{arguments.method}, {data.segments} segments\n1 thread: {alone}", flush=True)
    for name, threads, ranks in (("threads", arguments.cores, 1), ("ranks", 1, arguments.cores)):
        run = time_shrec(data, threads, ranks, options)
        same = run.result.reason == alone.result.reason and (
            not run.poses or same_poses(run.poses, alone.poses)
        )
        print(f"{arguments.cores} {name}: {run}")
        print(
            f"  {alone.seconds / run.seconds:.2f} times as fast, {'the same' if same else 'ANOTHER'} answer"
        )


if __name__ == "__main__":
    main()
