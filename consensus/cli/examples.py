"""The examples with which each command's help begins. They show the flags that most runs need."""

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
    "design": [f"--graph complete:8 {DATA}"],
}


def shown(command: str) -> str:
    lines = (f"  consensus {command} {flags}".rstrip() for flags in EXAMPLES[command])
    return "\n".join(["examples:", *lines, "", ""])
