"""Runs the benchmarks, and writes their tables into the manual and their headlines into the README.

python benchmarks/publish.py [NAME ...]    # with CONSENSUS_SAMPLES set; all of them take half an hour
python benchmarks/publish.py headlines     # only the README, from the manual's tables
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from headlines import headlines

ROOT = Path(__file__).parents[1]
MANUAL, README = ROOT / "docs/benchmarks.md", ROOT / "README.md"
ALL, LAST = slice(None), slice(-1, None)
#: For each block of the manual: its command, and which of the tables that it prints it shows.
BLOCKS = {
    "iteration": ("mpiexec -n 2 python benchmarks/iteration.py", ALL),
    "winners": ("python benchmarks/bill.py winners", ALL),
    "rivals": ("python benchmarks/rivals.py --split contiguous", LAST),
    "unseen": ("python benchmarks/rivals.py --unseen $CONSENSUS_SAMPLES", LAST),
    "accelerated": ("python benchmarks/accelerated.py", ALL),
    "relay": ("python benchmarks/relay.py", ALL),
    "verdict": ("python benchmarks/verdict.py", ALL),
    "random": ("python benchmarks/random_problems.py 500", LAST),
    "random-couplings": ("python benchmarks/random_couplings.py 500 1000", LAST),
    "splitting": ("python benchmarks/couplings.py dispatch areas", ALL),
    "interior": ("python benchmarks/interior.py", ALL),
    "sizes": ("python benchmarks/sizes.py $CONSENSUS_SAMPLES/data/w8a", ALL),
    "scale": ("python benchmarks/scale.py", ALL),
    "ranks": ("python benchmarks/ranks.py", ALL),
    "hosts": ("python benchmarks/hosts.py", ALL),
    "imperfect": ("python benchmarks/imperfect.py suite --every 5", ALL),
    "warm": ("python benchmarks/change.py", ALL),
    "solver": ("python benchmarks/solver.py", ALL),
    "design": ("python benchmarks/design.py $CONSENSUS_SAMPLES/links", ALL),
    "links": ("python benchmarks/links.py", ALL),
    "learning": ("python benchmarks/learning.py $CONSENSUS_SAMPLES/data/a1a", ALL),
    "steps": ("python benchmarks/learning.py", ALL),
    "linear": ("python benchmarks/linear.py $CONSENSUS_SAMPLES/lp", LAST),
}
TABLE = re.compile(r"(?m)(?:^\|.*\n)+")


def _pattern(name: str) -> re.Pattern:
    return re.compile(rf"(?s)(<!-- publish.py: {name} -->\n)(.*?)(<!-- end -->)")


def block(page: Path, name: str) -> str:
    """Return what has been written into a page under this name."""
    return _pattern(name).search(page.read_text())[2].strip("\n")


def write_block(page: Path, name: str, text: str) -> None:
    before = page.read_text()
    after, count = _pattern(name).subn(lambda found: f"{found[1]}\n{text}\n\n{found[3]}", before)
    assert count == 1, f"{page.name} needs one block named {name}"
    page.write_text(after)


def cell(name: str, row: str, column: str) -> str:
    """Return a cell of a block's tables, by the first cell of its row and the head of its column."""
    for table in TABLE.findall(block(MANUAL, name) + "\n"):
        head, _, *rows = ([own.strip() for own in line.split("|")[1:-1]] for line in table.splitlines())
        for cells in rows:
            if cells[0] == row and column in head:
                return cells[head.index(column)]
    raise KeyError((name, row, column))


def measure(name: str) -> str:
    command, shown = BLOCKS[name]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output(command, shell=True, cwd=ROOT, env=environment, text=True)
    print(printed, flush=True)
    return "\n".join([f"    {command}\n", *TABLE.findall(printed)[shown]]).rstrip()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*BLOCKS, "headlines"}:
        sys.exit(f"there is no block {min(unknown)}: take one of {', '.join(BLOCKS)}")
    for name in (name for name in sys.argv[1:] or BLOCKS if name in BLOCKS):
        write_block(MANUAL, name, measure(name))
    write_block(README, "headlines", headlines(cell))
