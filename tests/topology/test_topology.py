import itertools

import networkx as nx
import numpy as np
import oracles
import pytest

from consensus import InputError
from consensus.experiments.describe import describe
from consensus.formats.graphs import load_graph
from consensus.topology import design, partition, spectrum
from consensus.topology.generators import FAMILIES, generate
from consensus.topology.weights import weigh

KNOWN = {
    "ring:7": nx.cycle_graph(7),
    "ring:2": nx.path_graph(2),
    "path:5": nx.path_graph(5),
    "star:6": nx.star_graph(5),
    "complete:5": nx.complete_graph(5),
    "grid:3x4": nx.grid_2d_graph(3, 4),
    "torus:3x4": nx.grid_2d_graph(3, 4, periodic=True),
    "hypercube:3": nx.hypercube_graph(3),
    "tree:13,branching=3": nx.balanced_tree(3, 2),
    "barbell:4,2": nx.barbell_graph(4, 2),
    "exponential:8": nx.circulant_graph(8, [1, 2, 4]),
}


@pytest.mark.parametrize("spec", KNOWN)
def test_specs_match_networkx(spec):
    assert nx.is_isomorphic(generate(spec).to_networkx(), KNOWN[spec])


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_repeatable_and_described_rightly(family):
    spec = family + FAMILIES[family][1]
    graph = generate(spec)
    shape, facts = graph.to_networkx(), describe(graph)
    values = nx.laplacian_spectrum(shape)
    assert graph.digest() == generate(spec).digest()
    assert (facts["components"], facts["diameter"]) == (1, nx.diameter(shape))
    assert [facts["lambda_2"], facts["lambda_max"]] == pytest.approx(values[[1, -1]])
    if "seed" in spec:
        assert graph.digest() != generate(spec.replace("seed=1", "seed=2")).digest()


@pytest.mark.parametrize("spec", ["ring:900", "grid:30x30", "scale-free:900", "star:900"])
def test_large_spectra_are_bracketed(spec):
    graph = generate(spec)
    values = np.linalg.eigvalsh(graph.laplacian().toarray())
    gap, above, below = spectrum.estimate(graph)
    assert 0.995 * values[-1] <= below <= values[-1] + 1e-9 <= above + 2e-9
    assert 0.99 * values[1] <= gap <= 3 * values[1]
    assert spectrum.exact(graph) == pytest.approx(values[[1, -1]], rel=1e-6)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("rnig:5", "Did you mean 'ring'"),
        ("ring:0", "at least one node"),
        ("grid:5", "like grid:6x6"),
        ("regular:5,degree=3", "cannot build"),
        ("complete:1000000", "past the limit"),
        ("erdos-renyi:30,p=0.001", "no connected graph"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(InputError, match=message):
        load_graph(spec)


@pytest.mark.parametrize("metis", [True, False])
@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_blocks_are_even_and_cut_few_edges(ranks, metis, monkeypatch):
    if not metis:
        monkeypatch.setattr(partition, "_by_metis", lambda *_: None)
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20))
    graph = load_graph(nx.relabel_nodes(grid, dict(enumerate(np.random.default_rng(0).permutation(400)))))
    owners = partition.assign(graph, ranks)
    assert np.ptp(np.bincount(owners, minlength=ranks)) <= 0.2 * 400 / ranks
    assert partition.cut_edges(graph, owners) <= 40 * (ranks - 1)


def test_optimal_weights_beat_the_others_and_match_a_known_optimum():
    graph = generate("barbell:4,1")
    condition = {
        name: describe(weigh(graph, name))["condition"] for name in ("unit", "metropolis", "optimal")
    }
    assert condition["optimal"] < 0.9 * min(condition["unit"], condition["metropolis"])
    ring = generate("ring:10")  # by symmetry, equal weights are optimal
    assert describe(weigh(ring, "optimal"))["condition"] == pytest.approx(
        describe(ring)["condition"], rel=1e-5
    )
    with pytest.raises(InputError, match="limited to 150 nodes"):
        weigh(generate("ring:151"), "optimal")


@pytest.mark.parametrize("spec", ["path:9", "barbell:4,2", "small-world:14,seed=2"])
def test_each_suggested_edge_is_the_best_one(spec):
    graph = generate(spec)
    shape = graph.to_networkx()

    def gap_with(edge):
        return np.linalg.eigvalsh(oracles.laplacian(nx.Graph(itertools.chain(shape.edges, [edge]))))[1]

    for link in design.suggest_edges(graph, 3)[0]:
        assert link.lambda_2 == pytest.approx(max(map(gap_with, nx.non_edges(shape))))
        shape.add_edge(link.source, link.target)
