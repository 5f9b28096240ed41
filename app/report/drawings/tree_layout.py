"""Where a feeder's buses go on the page: a single-line diagram, with the head on the left."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence


def place_buses(buses: Sequence[int], edges: Iterable[tuple[int, int, float]], head: int) -> dict[int, tuple[int, int]]:
    """Each bus's (column, lane). `edges` are (bus, bus, weight); in a mesh the heaviest ones shape the drawing.

    The longest path runs straight, and each lateral takes the nearest free lane beside its parent's.
    """
    children, depth = _spanning_tree(buses, edges, head)
    reach: dict[int, int] = {}
    for bus in reversed(depth):  # children come after their parents
        children[bus].sort(key=lambda child: (-reach[child], child))
        reach[bus] = 1 + (reach[children[bus][0]] if children[bus] else 0)

    places: dict[int, tuple[int, int]] = {}
    used: dict[int, dict[int, int]] = {1: defaultdict(int), -1: defaultdict(int)}  # side -> column -> lanes taken
    waiting = [(head, 0)]
    while waiting:
        first, side = waiting.pop()
        path = [first]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        lanes = {one: 1 + max(used[one][depth[bus]] for bus in path) for one in used}
        if first != head:
            side = side or min(lanes, key=lanes.__getitem__)
            used[side].update((depth[bus], lanes[side]) for bus in path)
        places.update((bus, (depth[bus], side * lanes.get(side, 0))) for bus in path)
        # The laterals furthest out are placed first, so that those nearer the head pass outside them.
        waiting += [(child, side) for bus in path for child in children[bus][1:]]
    return places


def _spanning_tree(
    buses: Sequence[int], edges: Iterable[tuple[int, int, float]], head: int
) -> tuple[dict[int, list[int]], dict[int, int]]:
    """Prim's algorithm, heaviest first. A bus that no edge reaches hangs from the head."""
    neighbours = defaultdict(list)
    for one, other, weight in edges:
        neighbours[one].append((-weight, other, one))
        neighbours[other].append((-weight, one, other))
    children: dict[int, list[int]] = {bus: [] for bus in buses}
    depth = {head: 0}
    frontier = sorted([*neighbours[head], *((float("inf"), bus, head) for bus in buses)])
    while frontier:
        _, bus, parent = heapq.heappop(frontier)
        if bus not in depth:
            depth[bus] = depth[parent] + 1
            children[parent].append(bus)
            for edge in neighbours[bus]:
                heapq.heappush(frontier, edge)
    return children, depth
