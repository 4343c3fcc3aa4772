"""Spanning forests of a graph, which give its connected components and a path to each vertex."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Forest(NamedTuple):
    """A tree for each connected component. A root is its own parent, and has the edge -1."""

    roots: list[int]
    parents: list[int]
    edges: list[int]  # These lead from each vertex's parent to it.


def spanning_forest(count: int, edges: Tensor, preferred: Iterable[int] = ()) -> Forest:
    """Search breadth first, from the ``preferred`` vertices and then each piece's lowest."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for edge, (a, b) in enumerate(zip(*edges.T.tolist(), strict=True)):
        neighbours[a].append((b, edge))
        neighbours[b].append((a, edge))
    forest = Forest([], [-1] * count, [-1] * count)
    for root in chain(preferred, range(count)):
        if forest.parents[root] >= 0:
            continue
        forest.roots.append(root)
        forest.parents[root], reached = root, [root]
        for vertex in reached:
            for other, edge in neighbours[vertex]:
                if forest.parents[other] < 0:
                    forest.parents[other], forest.edges[other] = vertex, edge
                    reached.append(other)
    return forest


def connected_components(count: int, edges: Tensor) -> Tensor:
    """Label each vertex (count,) with the lowest one that the edges (M, 2) connect it to.

    Trees are hooked together and flattened, all at once (Shiloach and Vishkin 1982).
    """
    labels, (a, b) = np.arange(count), edges.T.cpu().numpy()
    while (is_open := a != b).any():
        a, b = a[is_open], b[is_open]
        np.minimum.at(labels, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(above := labels[labels], labels):
            labels = above
        a, b = labels[a], labels[b]
    return torch.from_numpy(labels).to(edges.device)


def minimum_spanning_edges(count: int, edges: Tensor, lengths: Tensor) -> list[int]:
    """Return the indices of the spanning forest of least total length, by Kruskal's algorithm."""
    representatives, chosen, pairs = list(range(count)), [], edges.tolist()

    def find(vertex: int) -> int:
        while representatives[vertex] != vertex:
            representatives[vertex] = representatives[representatives[vertex]]
            vertex = representatives[vertex]
        return vertex

    for edge in lengths.argsort(stable=True).tolist():
        a, b = map(find, pairs[edge])
        if a != b:
            representatives[max(a, b)] = min(a, b)
            chosen.append(edge)
    return chosen
