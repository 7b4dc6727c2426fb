"""The graph of bundles that talk to each other: its figures, and numbering that keeps heavy links on a node."""

from typing import Any

import networkx as nx
import numpy as np

from balance.model.cost import Links
from shared.base.arrays import Array, inverse


def bundle_graph(links: Links, ranks: int) -> nx.Graph:
    """An edge's weight is the bytes that cross it, both ways together."""
    low, high = np.sort([links.rank, links.halo_rank], axis=0)
    pairs, which = np.unique(low * ranks + high, return_inverse=True)
    graph = nx.empty_graph(ranks)
    graph.add_weighted_edges_from(
        zip((pairs // ranks).tolist(), (pairs % ranks).tolist(), np.bincount(which, links.bytes).tolist(), strict=True)
    )
    return graph


def on_node_share(links: Links, ranks_per_node: int, numbers: Array | None = None) -> float:
    """Returns the share of all fetched bytes that stays within a node."""
    ends = np.array([links.rank, links.halo_rank])
    here, there = (ends if numbers is None else numbers[ends]) // ranks_per_node
    return float(links.bytes[here == there].sum() / links.bytes.sum()) if links.bytes.any() else 1.0


def numbering(links: Links, ranks: int, ranks_per_node: int) -> Array:
    """A new number for each bundle, by recursive Kernighan–Lin bisection into whole nodes."""
    graph = bundle_graph(links, ranks)

    def arranged(group: list[int]) -> list[int]:
        if len(group) <= ranks_per_node:
            return group
        size = -(-len(group) // ranks_per_node) // 2 * ranks_per_node
        part = graph.subgraph(group).copy()
        # Two starts: the order so far, and a front that grows along the heaviest links.
        grown = list(
            dict.fromkeys([group[0], *(v for _, v in nx.bfs_edges(nx.maximum_spanning_tree(part), group[0])), *group])
        )
        cuts = [
            nx.community.kernighan_lin_bisection(part, (set(order[:size]), set(order[size:])), max_iter=4, seed=0)
            for order in (group, grown)
        ]
        halves = min(cuts, key=lambda cut: nx.cut_size(part, cut[0], weight="weight"))
        left, right = halves if len(halves[0]) == size else halves[::-1]
        return arranged(sorted(left)) + arranged(sorted(right))

    options = np.arange(ranks), inverse(np.array(arranged(list(range(ranks)))))
    return max(options, key=lambda numbers: on_node_share(links, ranks_per_node, numbers))


def connectivity(links: Links, ranks: int) -> dict[str, Any]:
    graph = bundle_graph(links, ranks)
    degrees = [degree for _, degree in graph.degree]
    return {
        "mean_degree": float(np.mean(degrees)),
        "max_degree": max(degrees),
        "components": nx.number_connected_components(graph),
    }
