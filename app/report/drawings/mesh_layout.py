"""Where a meshed grid's buses go on the page. Grid files have no coordinates, so nearness stands for few branches.

Classical scaling gives the whole its shape, and forces then open the crowded parts. The first looks only at a few
pivots and the second only at near buses, so the work grows with the buses and not with their square.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

FRAME = np.array([1.7, 1.0])  # the drawing's width and height
PIVOTS = 60
ROUNDS = 150
REACH = 3.5  # of a bus's push, in the distances between buses that are spread evenly
PULL = 2.2  # of a branch, against that push


@lru_cache(maxsize=4)  # labels share a grid, and `serve` draws it again and again
def place_mesh(size: int, edges: tuple[tuple[int, int], ...]) -> NDArray:
    """An (x, y) in the frame for each of the buses 0 to size − 1. The same grid always gives the same places."""
    if size < 3:
        return np.column_stack([(np.arange(size) + 1) / (size + 1), np.full(size, 0.5)]) * FRAME
    graph = _lengths(size, edges)
    return _fitted(_spread(_fitted(_scaled(_from_pivots(graph))), graph))


def _lengths(size: int, edges: tuple[tuple[int, int], ...]) -> sparse.csr_array:
    """A branch between two busy buses counts as longer, to leave room for theirs."""
    pairs = np.array([pair for pair in edges if pair[0] != pair[1]], dtype=int).reshape(-1, 2)
    _, island = connected_components(sparse.coo_array((np.ones(len(pairs)), pairs.T), (size, size)), directed=False)
    firsts = np.unique(island, return_index=True)[1]
    pairs = np.vstack([pairs, np.column_stack([firsts[:-1], firsts[1:]])])  # unseen ties keep islands side by side
    one, other = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0).T
    degree = np.bincount(one, minlength=size)
    return sparse.csr_array((np.minimum(degree[one], degree[other]) ** 0.5, (one, other)), (size, size))


def _from_pivots(graph: sparse.csr_array) -> NDArray:
    """Each bus's distance from each pivot. A pivot is the bus furthest from those before it."""
    distances, nearest = [], dijkstra(graph, indices=0)
    for _ in range(min(PIVOTS, graph.shape[0])):
        distances.append(dijkstra(graph, indices=int(np.argmax(nearest))))
        nearest = np.min(distances, axis=0)
    return np.transpose(distances)


def _scaled(distances: NDArray) -> NDArray:
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places = axes[:, :2] * np.sqrt(sizes[:2])
    # A singular vector's sign is the library's choice. This puts the first buses at the top left.
    places *= np.where(np.sqrt(np.arange(len(places))) @ places < 0, -1, 1) * [1, -1]
    return places + np.random.default_rng(0).normal(0, 0.003 * np.ptp(places), places.shape)  # or twins never part


def _spread(places: NDArray, graph: sparse.csr_array) -> NDArray:
    """Branches pull and near buses push, in ever smaller steps."""
    size, (tail, head) = len(places), graph.nonzero()
    places = places * np.sqrt(size / FRAME.prod())
    for step in np.geomspace(1, 0.015, ROUNDS):
        pairs = KDTree(places).query_pairs(REACH, output_type="ndarray")
        one, other = np.r_[pairs[:, 0], pairs[:, 1]], np.r_[pairs[:, 1], pairs[:, 0]]
        points = places[:, 0] + 1j * places[:, 1]
        gap = points[one] - points[other]
        apart = abs(gap) + 1e-9
        forces = np.r_[gap * (1 - apart / REACH) / apart**2, PULL * (points[head] - points[tail])]
        force = np.column_stack([np.bincount(np.r_[one, tail], part, size) for part in (forces.real, forces.imag)])
        places = places + step * force / np.maximum(1, np.linalg.norm(force, axis=1, keepdims=True))
    return places


def _fitted(places: NDArray) -> NDArray:
    """Fills the frame. A grid that is nearly a line is not stretched to its height."""
    low, extent = places.min(axis=0), np.ptp(places, axis=0)
    shares = extent / FRAME
    return (places - low - extent / 2) / np.maximum(shares, shares.max() / 1.8) + FRAME / 2
