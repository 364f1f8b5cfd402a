"""The README's figures, as sentences around cells of the manual's tables."""

from collections.abc import Callable


def headlines(cell: Callable[[str, str, str], str]) -> str:
    """`cell` takes the name of a block, the first cell of a row, and the head of a column."""

    def figure(*place: str) -> str:
        """Leave out what a cell has in brackets."""
        return cell(*place).partition(" (")[0]

    def rounded(*place: str) -> str:
        return f"{float(figure(*place)):.2g}"

    def cost(method: str) -> str:
        return cell("winners", "logistic, d = 31", method).replace(" (", " rounds and ").rstrip(")")

    def lead(block: str, method: str, order: str = "first") -> str:
        return rounded(block, f"`{method}` against {order} order", "rounds")

    two_ranks, coded = "2 ranks, d = 10", "`edgewise(compress=bits:2)`"
    try:
        peer = f" DISROPT takes {figure('iteration', 'DISROPT, SubgradientMethod', 'µs')} µs or more."
    except KeyError:  # it was not installed
        peer = ""
    lines = [
        f"**Rounds.** Untuned, the default takes {lead('rivals', 'preconditioned')} times fewer rounds than "
        f"the best tuned first-order rival, and {lead('unseen', 'preconditioned')} times fewer on unseen "
        "data and graphs. A tuned second-order rival takes "
        f"{lead('rivals', 'preconditioned', 'second')} times the default's rounds, and more bytes.",
        f"**From neighbours alone,** `relay` takes {lead('rivals', 'relay')} times fewer rounds than that "
        f"first-order rival. It fits a logistic regression on 16 nodes in {cost('`relay`')}.",
        f"**An all-reduce often wins,** above all in bytes. For that fit `allreduce-newton` takes "
        f"{cost('`allreduce-newton`')}, and the default {cost('the default')}.",
        "**The verdict.** Those runs are stopped from outside. To prove that it is done, `solve` takes "
        f"{rounded('verdict', '`preconditioned`, all', 'ratio')} times the default's rounds, and at most "
        f"{rounded('verdict', '`relay`, all', 'sums more, at most')} global sums more under `relay`.",
        f"**Bits.** At 2 bits a number, `edgewise` sends {rounded('imperfect', coded, 'times fewer bytes')} "
        f"times fewer bytes than the default. Losing 30% of the messages costs "
        f"{rounded('imperfect', '`edgewise(faults=loss:0.3)`', 'times the overall rounds')} times the "
        "rounds.",
        "**Couplings.** Sixteen areas solve the DC power flow of a 1,354-bus grid in "
        f"{figure('interior', 'case1354, 16 nodes', 'overall rounds')} rounds, with no step size.",
        "**Speed.** An iteration of `primal` on 2 ranks takes "
        f"{figure('iteration', two_ranks, 'consensus, µs')} "
        f"µs at d = 10, which is {rounded('iteration', two_ranks, 'ratio')} times a bare hand-written "
        f"loop.{peer}",
        "**Size.** Sixteen nodes fit 47,000 sparse features in "
        f"{figure('sizes', 'logistic, sparse 20,000 × 47,000', 'seconds')} s. One process runs a million "
        "nodes.",
    ]
    return "\n".join(f"- {line}" for line in lines)
