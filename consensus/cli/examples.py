"""How each command's help begins: with examples, and the flags that most runs need."""

DATA = "--data sklearn:diabetes --l2 1 --standardize"
EXAMPLES = {
    "solve": [f"--graph ring:8 {DATA}", f"--graph grid:3x3 {DATA} --tol 1e-6 --ranks 2"],
    "compare": [f"--graph ring:8 {DATA}", f"--graph karate {DATA} --methods preconditioned,relay"],
    "predict": ["model.json --data new_rows.csv"],
    "graph": ["ring:8", "network.gml --plot network.png"],
    "linear": ["program.mps --blocks 4", "--matrix A.mtx --rhs b.mtx --l1"],
    "study": ["examples/topologies.toml --out results/"],
    "doctor": ["--ranks 2"],
    "methods": [""],
    "design": [f"--graph graphs/sites.gml {DATA} --max-degree 4"],
}
#: For the commands with many flags, these stand in for the list of all.
USUAL_FLAGS = {
    "solve": "--graph G --data D [--loss LOSS] [--l2 B] [--ranks N] [--out DIR]",
    "compare": "--graph G --data D [--methods A,B] [--tune] [--plot FILE]",
    "design": "--graph G --data D [--max-degree D] [--export FILE]",
    "graph": "G [--plot FILE] [--export FILE]",
    "linear": "(FILE.mps | --matrix A --rhs B) [--blocks N] [--ranks N]",
}


def usage(command: str) -> str | None:
    return f"%(prog)s {USUAL_FLAGS[command]} [more]" if command in USUAL_FLAGS else None


def shown(command: str) -> str:
    lines = (f"  consensus {command} {flags}".rstrip() for flags in EXAMPLES[command])
    return "\n".join(["examples:", *lines, "", ""])
