"""The three properties of an FO jtree, and minimality, checked from their definitions."""

import random

import pytest

from ldjt.ljt.jtree import Jtree
from ldjt.ljt.vertices import Vertex


def random_scopes(seed):
    dice = random.Random(seed)
    vertices = [Vertex(0, f"V{i}") for i in range(dice.randint(1, 12))]
    sizes = (dice.randint(0, min(4, len(vertices))) for _ in range(dice.randint(1, 12)))
    return [frozenset(dice.sample(vertices, size)) for size in sizes]


def connected(nodes, edges):
    reached = set(list(nodes)[:1])
    for _ in nodes:
        reached |= {n for edge in edges if set(edge) <= nodes and reached & set(edge) for n in edge}
    return reached == nodes


def is_jtree(clusters, edges, scopes):
    vertices = set().union(*scopes)
    return (
        len(edges) == len(clusters) - 1
        and connected(set(clusters), edges)
        and all(cluster <= vertices for cluster in clusters.values())
        and all(any(scope <= cluster for cluster in clusters.values()) for scope in scopes)
        and all(connected({n for n in clusters if v in clusters[n]}, edges) for v in vertices)
    )


def test_jtrees_are_valid_and_minimal():
    for seed in range(300):
        scopes = random_scopes(seed)
        tree = Jtree.covering(scopes)
        assert is_jtree(tree.clusters, tree.edges, scopes), seed
        for number, cluster in tree.clusters.items():
            for vertex in cluster:
                smaller = {**tree.clusters, number: cluster - {vertex}}
                assert not is_jtree(smaller, tree.edges, scopes), seed
            assert sum(cluster <= other for other in tree.clusters.values()) == 1, seed


def test_fusion_keeps_the_properties_and_remembers_what_it_merged():
    for seed in range(50):
        scopes = random_scopes(seed)
        tree = first = Jtree.covering(scopes)
        while tree.edges:
            tree = tree.fused(*random.Random(seed).choice(tree.edges)[::-1])
            assert is_jtree(tree.clusters, tree.edges, scopes)
            assert all(c <= tree.clusters[tree.successor(n)] for n, c in first.clusters.items())
        assert list(tree.clusters.values()) == [frozenset().union(*scopes)]


def test_a_parcluster_sends_only_after_it_has_received():
    for seed in range(50):
        tree = Jtree.covering(random_scopes(seed))
        for root in tree.clusters:
            senders = [sender for sender, _ in tree.inbound(root)]
            assert sorted([*senders, root]) == sorted(tree.clusters)
            assert all(to not in senders[:i] for i, (_, to) in enumerate(tree.inbound(root)))


@pytest.mark.parametrize(("closed", "count", "width"), [(False, 7, 2), (True, 6, 3)])
def test_a_chain_has_pairs_and_a_ring_triples(closed, count, width):
    ring = [Vertex(0, f"V{i}") for i in range(8)]
    tree = Jtree.covering(frozenset([ring[i - 1], ring[i]]) for i in range(not closed, 8))
    assert list(map(len, tree.clusters.values())) == [width] * count
