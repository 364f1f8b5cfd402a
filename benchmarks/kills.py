"""Kills ranks at random moments, and times a run without a death.   python benchmarks/kills.py [TRIALS]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import interleaved, print_table

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from killing import is_right, killed_run, random_trial


def seconds(on_failure):
    settings = {"on_failure": on_failure, "options": {"tol": 0, "max_iter": 20_000}, "watch": False}
    return killed_run(2, {}, **settings).answer["seconds"]


if __name__ == "__main__":
    right, pauses, trials = 0, [], int(sys.argv[1]) if len(sys.argv) > 1 else 50
    for seed in range(trials):
        with tempfile.TemporaryDirectory() as folder:
            run = random_trial(seed, Path(folder))
        right += is_right(run)
        pauses += [run.pause] * (run.pause is not None)
        if not is_right(run):
            print(f"trial {seed}: {run.answers} {run.done.stderr}", file=sys.stderr)
    took = interleaved({how: lambda how=how: seconds(how) for how in ("abort", "adopt")}, 7)
    figures = f"{np.median(pauses):.2f} s", f"{max(pauses):.2f} s", f"{took['adopt'] / took['abort']:.2f}"
    head = ["right answers", "median pause", "longest pause", "time without a death, over that of abort"]
    print_table(head, [(f"{right} of {trials}", *figures)])
