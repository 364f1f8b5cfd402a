import csv
import gzip
import io
import json
import pickle

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from consensus import InputError
from consensus.formats.export import SUFFIXES, export_graph
from consensus.formats.graphs import load_graph
from consensus.limits import LIMITS


def edges_of(graph):
    return {(*sorted((str(u), str(v))), w) for u, v, w in graph.to_networkx().edges(data="weight")}


def test_samples(samples, cli):
    with (samples / "expected.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["file"].startswith("graphs/")]
    assert len(rows) > 20
    for row in rows:
        expected = dict(pair.split("=") for pair in row["expected"].split("; ") if pair.count("=") == 1)
        found = cli("graph --json", samples / row["file"]).json
        for name in ("nodes", "edges", "components", "largest_component"):
            assert found[name] == int(expected[name]), row["file"]
    weights = load_graph(samples / "graphs/LesMiserables.gexf", weighted=True).adjacency.data
    assert (weights.min(), weights.max()) == (1, 31)


#: Each holds the path 1 - 2 - 3, with the weights 2.5 and 4.
PATHS = {
    "plain.txt": "1 2 2.5\n2 3 4\n",
    "comments.txt": '# a "list\n% more\n1\t2\t2.5\n\n2\t3\t4 # last\n',
    "mixed.txt": "1\t2\t2.5\n2 3 4\n1\t2\t2.5\n",
    "out.konect": "% sym posweighted\n% 2 3 3\n1 2 2.5 1200\n2 3 4 1300\n",
    "nx.edgelist": "1 2 {'colour': 'a, b', 'weight': 2.5}\n2 3 {'weight': np.float64(4.0)}\n",
    "gephi.csv": 'Id,Type,SOURCE,Target,Label,Weight\n0,Undirected,1,2,"a, b",2.5\n1,Undirected,2,3,,4\n',
    "excel.CSV": 'My network;;;\n;;;\nfrom;to;weight;\n"1"; 2 ;2,5;\n;;;\n2;3;4;\n',
    "savetxt.txt": "1.0e+00 2.0e+00 2.5e+00\n2.0e+00 3.0e+00 4.0e+00\n",
    "matrix.csv": ",1,2,3\n1,0,2.5,0\n2,2.5,0,4\n3,0,4,0\n",
    "zoo.gml": 'Creator "é"\ngraph [ node [ id 3 label "x" ] node [ id 1 label "x" ] node [ id 2 ]\n'
    "edge [ source 1 target 2 weight 25e-1 key 0 ] edge [ source 2 target 1 weight 2.5 key 0 ]\n"
    'edge [ source 2 target 3 value 4 note "two\nlines ]" ] ]',
    "a.graphml": '<graphml><key id="d" for="edge" attr.name="weight"><default>4</default></key><graph>'
    '<node id="1"/><node id="2"/><node id="3"/><edge source="1" target="2"><data key="d">2.5</data></edge>'
    '<edge source="2" target="3" directed="true"/></graph></graphml>',
    "a.gexf": '<gexf version="1.3"><graph><nodes><node id="1.0"/><node id="2.0"/>'
    '<node id="3.0"/></nodes><edges>'
    '<edge source="1.0" target="2.0" weight="2.5"/>'
    '<edge source="2.0" target="3.0" weight="4"/></edges></graph></gexf>',
    "a.json": '{"nodes": [{"id": 1}, {"id": 2}, {"id": 3}], "links": '
    '[{"source": 1, "target": 2, "weight": 2.5}, {"source": 2, "target": 3, "weight": 4}]}',
    "a.mtx": "%MatrixMarket matrix coordinate real symmetric \n% note\n\n3 3 3\n2 1 2.5\n3 2 4\n3 3 1",
    "a.graph": "% note\n3 2 11\n9 2 2.5\n9 1 2.5 3 4\n9 2 4\n",
    "a.net": '*Network n\n*Vertices 3\n1 "same"\n2 "same"\n*Arcs\n1 2 2.5\n*Edges\n2 3 4 c Blue\n',
    "a.dot": "// note\nstrict digraph G { rankdir=LR; edge [weight=4]\n"
    '"1":n -> 2 [label="--", weight=2.5]\nsubgraph s { 2 } -> {3} }',
}
SAVED_AS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "bare utf-16": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", PATHS)
def test_each_format_however_it_is_saved(name, write):
    for how, encode in SAVED_AS.items():
        graph = load_graph(write(name + ".gz" * (how == "gzip"), encode(PATHS[name])), weighted=True)
        assert graph.labels.tolist() == [1, 2, 3], how
        assert edges_of(graph) == {("1", "2", 2.5), ("2", "3", 4)}, how


@pytest.mark.parametrize("name", ["zoo.gml", "a.graphml", "a.gexf", "a.json", "a.mtx", "a.net", "a.dot"])
def test_content_tells_the_format(name, write):
    assert load_graph(write("nameless.txt", PATHS[name])).edges == 2


@pytest.mark.parametrize(
    ("text", "labels", "edges"),
    [
        ("0 2\n2 1\n", [0, 1, 2], 2),
        ("10 9\n9 -5\n", [-5, 9, 10], 2),
        ("a#1 b\nb c\n", ["a#1", "b", "c"], 2),
        ("u v\nv w\n", ["u", "v", "w"], 2),
        ("a b\nc d\n", ["a", "b", "c", "d"], 2),
        ("node1,node2\nNew York,Köln\n", ["New York", "Köln"], 1),
        ('"New York" Rome\nRome Oslo\n', ["New York", "Rome", "Oslo"], 2),
        ("0 1 2\n1 2 2\n2 0 2\n", [0, 1, 2], 3),
        ("0,1,1\n1,0,0\n1,0,0\n", [0, 1, 2], 2),
        ("a,b,c\n0,1,1\n1,0,0\n1,0,0\n", ["a", "b", "c"], 2),
        ("3 2\n2\n1 3\n2\n", [1, 2, 3], 2),
        ("% bip unweighted\n1 1\n2 1\n", ["left 1", "right 1", "left 2"], 2),
        ('{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 0, "target": 1}]}', [0, 1], 1),
    ],
)
def test_node_order_and_lookalikes(text, labels, edges, write):
    graph = load_graph(write("graph.txt", text))
    assert (graph.labels.tolist(), graph.edges) == (labels, edges)


def test_one_note_says_what_was_cleaned(write, cli):
    run = cli("graph --json", write("g.dot", "digraph { a -> b -> a; b -> b; b -> c }"))
    assert run.json["edges"] == 2
    assert run.err.count("\n") == 1
    assert all(words in run.err for words in ("undirected", "merged 1 repeated", "dropped 1 self-loop"))


@pytest.mark.parametrize(
    ("weight", "message"), [("0", "weight 0"), ("-2", "weight -2"), ("", "missing weight")]
)
def test_bad_weights_matter_only_when_used(weight, message, write):
    path = write("g.txt", f"1 2 3\n2 3 {weight}\n")
    assert edges_of(load_graph(path)) == {("1", "2", 1), ("2", "3", 1)}
    with pytest.raises(InputError, match=f"edge 2 - 3 has.*{message}"):
        load_graph(path, weighted=True)


def npy(array=None, **header):
    stream = io.BytesIO()
    if header:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, **header})
    else:
        np.save(stream, array)
    return stream.getvalue()


BAD = {
    "empty.txt": ("\n", "empty"),
    "lone.txt": ("1 2\n3\n4 5\n", "line 2: an edge needs two nodes"),
    "spaces.txt": ("New York Boston\nBoston Rome\n", "quotes"),
    "square.txt": ("1 2 3\n2 4 5\n3 5 6\n", "--graph-format"),
    "spoilt.csv": ("n/a,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0\n", "row 1, column 1"),
    "header.csv": ("Source,Target\n", "no two columns"),
    "huge.mtx": (
        "%%MatrixMarket matrix coordinate real general\n1000000000000 1000000000000 1\n1 1 1\n",
        "limit",
    ),
    "short.mtx": ("%%MatrixMarket matrix coordinate real general\n9 9 900000000\n1 1 1\n", "shorter"),
    "comma.mtx": ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1,5\n", "decimal point"),
    "huge.graph": ("1000000000000 1\n2\n1\n", "limit"),
    "cut.graph": ("3 2\n2\n1 3\n", "promises 3 nodes"),
    "huge.net": ("*Vertices 1000000000000\n", "limit"),
    "huge.npy": (npy(shape=(10**6, 10**6)), "limit"),
    "objects.npy": (npy(np.array([{}])), "pickled"),
    "graph.pickle": (pickle.dumps(nx.path_graph(2)), "never loaded"),
    "deep.json": ('{"a":' * 5000, "nesting"),
    "deep.gml": ("graph [ " + "a [ " * 5000, "nesting"),
    "deep.dot": ("graph " + "{" * 5000, "nesting"),
    "deep.graphml": ("<graphml>" + "<a>" * 5000, "nesting"),
    "laughs.graphml": (
        '<!DOCTYPE g [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>',
        "entities",
    ),
    "cut.gml": ("graph [ node [ id 1 ] node [", "cannot be read as GML"),
    "cut.txt.gz": (gzip.compress(b"1 2\n" * 99)[:-9], "damaged"),
    "stray.json": ('{"nodes": [{"id": 1}], "edges": [{"source": 1, "target": 2}]}', "not among the nodes"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_files_get_one_message(name, write, cli):
    run = cli("graph", write(name, BAD[name][0]))
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert name in run.err
    assert BAD[name][1] in run.err


def test_unpacking_stops_at_the_limit(write, monkeypatch):
    monkeypatch.setitem(LIMITS, "unpacked bytes", 1000)
    with pytest.raises(InputError, match="unpacked bytes is past the limit"):
        load_graph(write("bomb.gz", gzip.compress(b"1 2\n" * 1000)))


@pytest.mark.parametrize("seed", range(4))
def test_what_is_written_is_read_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape = nx.connected_watts_strogatz_graph(int(rng.integers(6, 300)), 4, 0.3, seed=seed)
    nx.set_edge_attributes(shape, {edge: float(rng.integers(1, 99)) / 8 for edge in shape.edges}, "weight")
    graph, matrix = load_graph(shape, weighted=True), nx.to_numpy_array(shape)
    writers = {
        "a.txt": lambda path: nx.write_edgelist(shape, path),
        "b.txt.gz": lambda path: nx.write_weighted_edgelist(shape, path),
        "c.gml": lambda path: nx.write_gml(shape, path),
        "d.graphml": lambda path: nx.write_graphml(shape, path),
        "e.gexf": lambda path: nx.write_gexf(shape, path),
        "f.net": lambda path: nx.write_pajek(shape, path),
        "g.json": lambda path: path.write_text(json.dumps(nx.node_link_data(shape, edges="links"))),
        "h.csv": lambda path: np.savetxt(path, matrix, delimiter=","),
        "i.npy": lambda path: np.save(path, matrix),
        "j.npz": lambda path: sparse.save_npz(path, sparse.coo_array(matrix)),
        **{f"ours{suffix}": lambda path: export_graph(graph, path) for suffix in SUFFIXES},
    }
    for name, save in writers.items():
        save(tmp_path / name)
        np.testing.assert_array_equal(
            load_graph(tmp_path / name, weighted=True).adjacency.toarray(), matrix, name
        )


def test_zoo():
    graph = load_graph("zoo:Abilene")
    assert (graph.nodes, graph.edges) == (11, 14)
    with pytest.raises(InputError, match="Did you mean 'Abilene'"):
        load_graph("zoo:Abilenne")
