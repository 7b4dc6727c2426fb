"""The graph of bundles that talk to each other: its figures, and numbering that keeps heavy links on a node."""

from typing import Any

import networkx as nx
import numpy as np

from shared.base.arrays import Array, inverse


def bundle_graph(links: Array, ranks: int) -> nx.Graph:
    """An edge's weight is the bytes that cross it, both ways together."""
    ends = np.sort(links[:, :2].astype(np.int64), axis=1)
    pairs, which = np.unique(ends[:, 0] * ranks + ends[:, 1], return_inverse=True)
    graph = nx.empty_graph(ranks)
    graph.add_weighted_edges_from(
        zip((pairs // ranks).tolist(), (pairs % ranks).tolist(), np.bincount(which, links[:, 2]).tolist(), strict=True)
    )
    return graph


def on_node_share(links: Array, ranks_per_node: int, numbers: Array | None = None) -> float:
    """Of all bytes fetched, the share that stays within a node."""
    ends = links[:, :2].astype(np.int64)
    nodes = (ends if numbers is None else numbers[ends]) // ranks_per_node
    return float(links[nodes[:, 0] == nodes[:, 1], 2].sum() / links[:, 2].sum()) if links[:, 2].any() else 1.0


def numbering(links: Array, ranks: int, ranks_per_node: int) -> Array:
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


def connectivity(links: Array, ranks: int) -> dict[str, Any]:
    graph = bundle_graph(links, ranks)
    degrees = [degree for _, degree in graph.degree]
    return {
        "mean_degree": float(np.mean(degrees)),
        "max_degree": max(degrees),
        "components": nx.number_connected_components(graph),
    }
