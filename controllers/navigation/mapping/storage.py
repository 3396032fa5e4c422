"""How the maps of all rows are held: a sparse grid of blocks, which are made where something is seen.

A block holds the surface points within it and marks which of its voxels have been seen. A map
also lists patches with an extent, for obstacles that the drone has been told of exactly.
"""

import math
from typing import Annotated, NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.base.records import Float32, Record, Vector, Vector32
from flockopt.kernel import Vec, add, by_address, inlined, load, store, sub, subroutine
from flockopt.patches import Patch

BLOCK = 0.4  # m
VOXELS = 64  # in a block: 8 by 8 in the plane, or 4 by 4 by 4
ESTABLISHED = 3  # the evidence from which on a point is taken for a still surface, and told to others
CERTAIN = 5  # the most evidence: so many scans must see through a point to clear it
REPEATS = 2  # how often news is sent
# A voxel's centre has never been in view, a scan has seen through it, or it lies just behind a surface that was seen.
UNKNOWN, FREE, SURFACE = range(3)
# A listed patch is there, was found to have left, or is to be looked at again.
PRESENT, GONE, DOUBTED = range(3)
RUN = 8  # a block is given places for its points so many at a time, so that they lie together in memory
_PER_METRE = 1 / BLOCK
_SHIFT = 0.34  # of a block, so that walls at round coordinates do not lie between two
_MOST_SAMPLES = 16  # in the running mean of a point

Cell = tuple[int, int, int]
_Index = Annotated[int, "i4"]
_Small = Annotated[int, "i1"]


class MapEntry(Record):
    """A `Patch`. It is float32 throughout, because it is sent as it is stored."""

    center: Vector32
    half_size: Vector32  # as much as has been seen
    radius: Float32
    measured: Float32  # a bit for each axis along which the half size is the true one
    stamp: Float32  # when it was last found to have come or gone
    gone: Float32  # PRESENT, GONE or DOUBTED
    sends_left: Float32  # not itself sent


class Point(Record):
    """The mean of the hits near one place."""

    position: Vector32
    next: _Index  # in its block; 0 ends the list
    scan: _Index  # the last that hit it
    evidence: _Small  # hits less misses; at zero it has been cleared
    samples: _Small  # zero if the drone has only heard of it, or guesses it
    is_shared: bool


class Block(Record):
    cell: Annotated[Array, ("i4", 3)]
    next: _Index  # in the same bucket; 0 ends the list
    first: _Index  # of its points


class Voxels(Record):
    """Those of a block."""

    free_count: _Index
    states: Annotated[Array, ("u1", VOXELS)]


class Contents(Record):
    """How much one row's map holds. Points and blocks are numbered from 1, and number 0 stays blank."""

    patches: int
    given: int  # the first so many were given before take-off
    obstacles: int  # the patches, and the tracks that block, which are laid after them
    points: int  # the places given out; those not yet used have no evidence
    blocks: int
    low: Vector  # the corners of the box round the points
    high: Vector
    scans: int  # taken in so far
    scan_time: float
    guesses_from: float  # the time before which no wall is taken to go on
    clearance: float  # the drone's radius and margin


@by_address
class Maps(NamedTuple):
    """A row for each drone."""

    contents: Array
    patches: Array
    buckets: Array  # the first block of each; their number is a power of two
    blocks: Array
    voxels: Array  # of each block. Like `sends_left`, they are kept apart so that walks through the map read less
    points: Array
    sends_left: Array  # of each point
    planar: bool  # the grid has one layer, and a point stands for an upright line
    spacing: float  # m; a hit this near to a point is merged into it
    thickness: float  # m; the radius of a point, for the surface between it and the next


class Map(NamedTuple):
    """One drone's map, with those of its patches that matter here."""

    maps: Maps
    row: int
    patches: Array


@inlined
def map_of(maps: Maps, row: int) -> Map:
    return Map(maps, row, maps.patches[row, : maps.contents[row].obstacles])


@inlined
def walls_of(whole: Map) -> Map:
    """The map without the tracks that block."""
    return Map(whole.maps, whole.row, whole.patches[: whole.maps.contents[whole.row].patches])


@inlined
def patch_of(entry: MapEntry) -> Patch:
    return Patch(load(entry.center), load(entry.half_size), entry.radius * 1.0)


@inlined
def write_patch(entry: MapEntry, patch: Patch, measured: int) -> None:
    store(entry.center, patch.center)
    store(entry.half_size, patch.half_size)
    entry.radius = patch.radius
    entry.measured = measured
    entry.gone = PRESENT


@inlined
def cell_of(maps: Maps, point: Vec) -> Cell:
    layer = 0 if maps.planar else math.floor(point[2] * _PER_METRE + _SHIFT)
    return (math.floor(point[0] * _PER_METRE + _SHIFT), math.floor(point[1] * _PER_METRE + _SHIFT), layer)


@inlined
def _bucket_of(maps: Maps, cell: Cell) -> int:
    return (cell[0] + 37 * cell[1] + 1531 * cell[2]) & (maps.buckets.shape[1] - 1)


@inlined
def find_block(maps: Maps, row: int, cell: Cell) -> int:
    """The number of a cell's block, or 0. Block 0 is always empty and unknown."""
    blocks = maps.blocks[row]
    k = maps.buckets[row, _bucket_of(maps, cell)]
    while k and (blocks[k].cell[0] != cell[0] or blocks[k].cell[1] != cell[1] or blocks[k].cell[2] != cell[2]):
        k = blocks[k].next
    return k


@subroutine
def make_block(maps: Maps, row: int, cell: Cell) -> int:
    """`find_block`, after making the block if it is new and there is room."""
    contents = maps.contents[row]
    k = find_block(maps, row, cell)
    if k or contents.blocks + 1 >= maps.blocks.shape[1]:
        return k
    contents.blocks += 1
    block = maps.blocks[row, contents.blocks]
    block.cell[0], block.cell[1], block.cell[2] = cell
    block.first = 0
    maps.voxels[row, contents.blocks] = maps.voxels[row, 0]
    block.next = maps.buckets[row, _bucket_of(maps, cell)]
    maps.buckets[row, _bucket_of(maps, cell)] = contents.blocks
    return contents.blocks


@inlined
def voxel_center(maps: Maps, cell: Cell, voxel: int, height: float) -> Vec:
    """In the plane it lies at `height`."""
    if maps.planar:
        within = ((voxel % 8 + 0.5) / 8, (voxel // 8 + 0.5) / 8, height / BLOCK + _SHIFT)
    else:
        within = ((voxel % 4 + 0.5) / 4, (voxel // 4 % 4 + 0.5) / 4, (voxel // 16 + 0.5) / 4)
    x, y, z = add(within, (cell[0] - _SHIFT, cell[1] - _SHIFT, cell[2] - _SHIFT))
    return (x * BLOCK, y * BLOCK, z * BLOCK)


@inlined
def block_center(maps: Maps, cell: Cell, height: float) -> Vec:
    z = height if maps.planar else (cell[2] + 0.5 - _SHIFT) * BLOCK
    return ((cell[0] + 0.5 - _SHIFT) * BLOCK, (cell[1] + 0.5 - _SHIFT) * BLOCK, z)


@subroutine
def voxel_at(maps: Maps, row: int, point: Vec) -> int:
    side = 8 if maps.planar else 4
    voxel = 0
    for axis in range(1 if maps.planar else 2, -1, -1):
        voxel = voxel * side + (math.floor((point[axis] * _PER_METRE + _SHIFT) * side) & (side - 1))
    return maps.voxels[row, find_block(maps, row, cell_of(maps, point))].states[voxel]


@inlined
def is_seen_free(maps: Maps, row: int, point: Vec) -> bool:
    return voxel_at(maps, row, point) == FREE


@inlined
def next_point(maps: Maps, row: int, k: int) -> int:
    """In its block, or 0. Within a run this is known without reading the point, so the reads of a walk overlap."""
    return maps.points[row, k].next if k % RUN == 1 else k - 1


@subroutine
def find_point(maps: Maps, row: int, place: Vec, reach: float) -> int:
    """The nearest point within `reach` in the block of `place`, cleared or not; or 0."""
    found = 0
    least = reach * reach
    k = maps.blocks[row, find_block(maps, row, cell_of(maps, place))].first
    while k:
        x, y, z = sub(load(maps.points[row, k].position), place)
        squared = x * x + y * y + (0.0 if maps.planar else z * z)
        if squared < least:
            found = k
            least = squared
        k = next_point(maps, row, k)
    return found


@subroutine
def new_point(maps: Maps, row: int, place: Vec) -> int:
    """Add a point with no evidence, and return its number; or 0 if there is no room."""
    contents = maps.contents[row]
    home = make_block(maps, row, cell_of(maps, place))
    block = maps.blocks[row, home]
    is_full = block.first % RUN == 0
    if not home or (is_full and contents.points + RUN >= maps.points.shape[1]):
        return 0
    for axis in range(3):
        contents.low[axis] = min(contents.low[axis], place[axis]) if contents.points else place[axis]
        contents.high[axis] = max(contents.high[axis], place[axis]) if contents.points else place[axis]
    k = (contents.points if is_full else block.first) + 1
    for unused in range(k, k + RUN * is_full):
        maps.points[row, unused] = maps.points[row, 0]
        maps.sends_left[row, unused] = 0
    contents.points += RUN * is_full
    point = maps.points[row, k]
    store(point.position, place)
    point.scan = -1
    point.next = block.first
    block.first = k
    return k


@subroutine
def add_hit(maps: Maps, row: int, place: Vec, evidence: int) -> bool:
    """Merge a hit of the present scan into the map, and say whether the drone had not seen a surface there."""
    k = find_point(maps, row, place, maps.spacing) or new_point(maps, row, place)
    if not k:
        return False
    point = maps.points[row, k]
    is_new = point.evidence == 0 or point.samples == 0
    point.samples = 1 if is_new else min(point.samples + 1, _MOST_SAMPLES)
    store(point.position, add(load(point.position), sub(place, load(point.position)), 1 / point.samples))
    if point.scan != maps.contents[row].scans:
        point.scan = maps.contents[row].scans
        point.evidence = min(point.evidence + evidence, CERTAIN)
    if point.evidence >= ESTABLISHED and not point.is_shared:
        point.is_shared = True
        maps.sends_left[row, k] = REPEATS
    return is_new


@inlined
def is_guess(point: Point) -> bool:
    return point.samples == 0 and not point.is_shared


@inlined
def add_miss(maps: Maps, row: int, k: int, evidence: int) -> None:
    """Count against a point that was seen through. If that clears it, those who were told of it are to be told so."""
    point = maps.points[row, k]
    point.evidence = max(point.evidence - evidence, 0)
    if point.evidence == 0:
        maps.sends_left[row, k] = REPEATS if point.is_shared else 0
        point.is_shared = False
