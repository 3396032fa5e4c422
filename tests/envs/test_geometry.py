"""The geometry module against independent answers: trimesh's triangles, and Bullet's exact shapes."""

import copy
import pickle

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from flockopt import InputError
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Compound, Solid, turned

MM = 1e-3


def unit(rng, count):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def posed(mesh, rotation, center):
    return rotation.apply(mesh.triangles.reshape(-1, 3).copy()).reshape(-1, 3, 3) + center


def distances_to(triangles, points):
    """By brute force."""
    nearest = [trimesh.triangles.closest_point(triangles, np.tile(point, (len(triangles), 1))) for point in points]
    return np.linalg.norm(np.array(nearest) - points[:, None], axis=2).min(axis=1)


def ranges_to(triangles, origin, directions):
    """By brute force: solve origin + t direction = a + u (b - a) + v (c - a) with Cramer's rule."""
    first, second = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    apart = origin - triangles[:, 0]
    normal = np.cross(first, second)
    with np.errstate(all="ignore"):
        over = -1 / (directions @ normal.T)
        u, v = (directions @ part.T * over for part in (np.cross(second, apart), np.cross(apart, first)))
        t = (apart * normal).sum(axis=1) * over
        return np.where((u >= 0) & (v >= 0) & (u + v <= 1) & (t >= 0), t, np.inf).min(axis=1)


def sample(name, rng):
    """A solid under a random pose, and the same as fine triangles that trimesh has made."""
    rotation = Rotation.random(random_state=rng)
    center = rng.uniform(-1, 1, 3)
    if name == "box":
        solid, mesh = Solid.box([0.4, 1.5, 0.9], rotation.as_quat()), trimesh.creation.box([0.4, 1.5, 0.9])
    elif name == "cylinder":
        solid, mesh = Solid.cylinder(0.3, 1.2, rotation.as_matrix()), trimesh.creation.cylinder(0.3, 1.2, 200)
    elif name == "soup":  # neither convex nor closed
        corners = rng.uniform(-1, 1, (200, 1, 3)) + rng.normal(0, 0.2, (200, 3, 3))
        mesh = trimesh.Trimesh(corners.reshape(-1, 3), np.arange(600).reshape(-1, 3), process=False)
        solid = Solid.of(Compound(corners), rotation.as_quat())
    else:
        parts = [sample(part, rng) for part in ("box", "cylinder")]
        ring = trimesh.creation.torus(1.5, 0.2, 12, 6)
        solid = Solid.of(Compound(ring.triangles, parts=[part[:2] for part in parts]), rotation.as_quat())
        corners = np.concatenate([ring.triangles, *(part[2] for part in parts)])
        mesh = trimesh.Trimesh(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3), process=False)
    return solid, center, posed(mesh, rotation, center)


@pytest.fixture(params=[(name, seed) for name in ("box", "cylinder", "soup", "mixed") for seed in range(2)], ids=str)
def case(request):
    rng = np.random.default_rng(request.param[1])
    solid, center, triangles = sample(request.param[0], rng)
    decoy = Solid.of(Compound(points=[[50, 0, 0], [51, 0, 0]], point_radius=0.1))  # so that trees are joined
    return Scene.of([(decoy, (0, 0, 0)), (solid, center)]), triangles, rng


def test_distances_and_nearest_points(case):
    scene, triangles, rng = case
    points = rng.uniform(-2.5, 2.5, (60, 3))
    distance, normal, which = scene.nearest(points)
    outside = distance > 0
    assert outside.sum() > 40
    assert distance[outside] == pytest.approx(distances_to(triangles, points[outside]), abs=MM)
    assert distances_to(triangles, points - distance[:, None] * normal).max() < MM
    assert (which == 1).all()
    assert scene.distance(points, 0.5) == pytest.approx(np.minimum(distance, 0.5))


def test_rays_and_segments(case):
    scene, triangles, rng = case
    origin = 3.5 * unit(rng, 1)[0]
    directions = triangles[rng.integers(len(triangles), size=150)].mean(axis=1) + rng.normal(0, 0.3, (150, 3)) - origin
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    expected = np.minimum(ranges_to(triangles, origin, directions), 9.0)
    ranges, which = scene.cast(origin, directions, 9.0)
    assert 30 < (expected < 9).sum() < 150
    assert ranges == pytest.approx(expected, abs=MM)
    assert (which == np.where(expected < 9, 1, -1)).all()
    lengths = rng.uniform(2, 6, 150)
    ends = origin + lengths[:, None] * directions
    assert (scene.blocked(origin, ends) == (expected < lengths)).all()
    along = origin + np.linspace(0, 1, 3000)[:, None, None] * (ends[:20] - origin)
    least = scene.distance(along.reshape(-1, 3)).reshape(3000, 20).min(axis=0)
    assert scene.segment_distance(origin, ends[:20])[0].clip(0) == pytest.approx(least.clip(0), abs=MM)


def test_support_bounds_and_mesh(case):
    scene, triangles, rng = case
    solid, center = scene.placed()[1]
    corners = triangles.reshape(-1, 3) - center
    directions = unit(rng, 20)
    assert solid.support(directions) == pytest.approx((directions @ corners.T).max(axis=1), abs=MM)
    assert solid.bounds() == pytest.approx(np.array([corners.min(axis=0), corners.max(axis=0)]), abs=MM)
    vertices, faces = solid.mesh(tolerance=MM)
    assert distances_to(triangles, rng.choice(vertices[faces].mean(axis=1), 30) + center).max() < MM


@pytest.mark.parametrize(
    ("solid", "volume"),
    [(Solid.box([1, 2, 3], turned([10, 20, 30])), 6), (Solid.sphere(1), 4 / 3 * np.pi), (Solid.cylinder(1), 2 * np.pi)],
)
def test_meshes_are_closed_and_face_outwards(solid, volume):
    mesh = trimesh.Trimesh(*solid.mesh(tolerance=MM))
    assert mesh.is_watertight
    assert mesh.volume == pytest.approx(volume, rel=0.005)


def test_a_point_cloud_is_its_spheres():
    rng = np.random.default_rng(0)
    cloud = np.vstack([rng.uniform(-1, 1, (500, 3)), np.zeros((50, 3))])  # with one point many times
    scene = Scene.of([(Solid.of(Compound(points=cloud, point_radius=0.05)), (0, 0, 0))])
    points = rng.uniform(-2, 2, (100, 3))
    assert scene.distance(points) == pytest.approx(np.linalg.norm(points[:, None] - cloud, axis=2).min(axis=1) - 0.05)
    origin, directions = np.array([0, 0, 1.2]), unit(rng, 200)
    along = directions @ (cloud - origin).T
    depth = along**2 - ((cloud - origin) ** 2).sum(axis=1) + 0.05**2
    expected = np.where((depth > 0) & (along > 0), along - np.sqrt(np.abs(depth)), 5).min(axis=1)
    assert scene.cast(origin, directions, 5)[0] == pytest.approx(expected)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_no_ray_slips_through_the_seams_of_a_mesh():
    room = trimesh.creation.box([2, 2, 2]).subdivide().subdivide()
    scene = Scene.of([(Solid.of(Compound(room.triangles)), (0, 0, 0))])
    seams = np.vstack([room.vertices, room.vertices[room.edges_unique].mean(axis=1)])
    lengths = np.linalg.norm(seams, axis=1)
    assert scene.cast((0, 0, 0), seams / lengths[:, None])[0] == pytest.approx(lengths)
    assert scene.blocked((0, 0, 0), 1.1 * seams).all()
    assert not scene.blocked((0, 0, 0), 0.9 * seams[:1]).any()


def test_surface_points_cover_the_surfaces_and_lie_on_them():
    rng = np.random.default_rng(0)
    solid, center, triangles = sample("soup", rng)
    scene = Scene.of([(solid, center), (Solid.cylinder(0.2), (2.5, 2.5, 0))])
    points = scene.surface_points(0.1, (-3, -3, -3), (3, 3, 3))
    assert np.abs(scene.distance(points)).max() < 1e-9
    probes = np.vstack([triangles.mean(axis=1), [2.5, 2.3, 2.9]])
    assert np.linalg.norm(probes[:, None] - points, axis=2).min(axis=1).max() < 0.15


@pytest.mark.parametrize("angles", [[10, 20, 30], [0, 0, 200], [40, 90, 10], [-170, -90, 0]])
def test_rotations_are_roll_pitch_and_yaw_about_fixed_axes(angles):
    solid = Solid.box([1, 2, 3], turned(angles))
    assert solid.matrix == pytest.approx(Rotation.from_euler("xyz", angles, degrees=True).as_matrix())
    keys = solid.scenario_keys()
    assert Solid.box(keys["size"], turned(keys.get("rotation") or keys["yaw"])).matrix == pytest.approx(solid.matrix)
    assert solid.rotated(turned(30)).matrix == pytest.approx(Solid.box([1, 1, 1], turned(30)).matrix @ solid.matrix)


def test_compounds_are_checked_and_shared():
    for keys in ({}, {"points": [[0, np.nan, 0]]}, {"parts": [(Solid.cylinder(1), (0, 0, 0))]}):
        with pytest.raises(InputError):
            Compound(**keys)
    compound = Compound(points=[[1, 2, 3]], point_radius=0.1)
    assert copy.deepcopy(compound) is compound
    assert pickle.loads(pickle.dumps(compound)).bounds == pytest.approx(compound.bounds)
    assert len(Scene.of([(Solid.of(compound), (k, 0, 0)) for k in range(3)]).arrays.pieces) == 1


def way_length(placed, start, goal, height, exact=True):
    room = np.array([[-9, -9, 0.1], [9, 9, 9]])
    way = Roadmap(Scene.of(placed), 0.1, height, exact=exact, room=room).ways(np.array([start]), np.array([goal]))[0]
    return np.linalg.norm(np.diff(way, axis=0), axis=1).sum()


@pytest.mark.parametrize(("size", "height"), [((0.5, 3, 4), 1.0), ((0.5, 3, 4), None), ((0.5, 16, 3), None)])
def test_a_way_is_as_long_however_its_wall_is_turned_or_described(size, height):
    start, goal = np.array([-2, 0.3, 1.0]), np.array([2, 0.1, 1.0])
    expected = way_length([(Solid.box(size), (0, 0, 0))], start, goal, height)
    assert expected > 4.2
    box = trimesh.creation.box(size)
    kinds = [
        Solid.box(size),
        Solid.of(Compound(box.triangles)),
        Solid.of(Compound(parts=[(Solid.box(size), (0, 0, 0))])),
    ]
    if height:
        kinds.append(Solid.of(Compound(points=box.subdivide_to_size(0.1).vertices, point_radius=0.001)))
    for solid in (kind.rotated(turned(30)) for kind in kinds):
        ends = solid.matrix @ start, solid.matrix @ goal
        assert way_length([(solid, (0, 0, 0))], *ends, height) == pytest.approx(expected, rel=0.005)
        assert way_length([(solid, (0, 0, 0))], *ends, height, exact=False) == pytest.approx(expected, rel=0.04)


def test_a_way_over_a_finite_cylinder():
    over_a_box = way_length([(Solid.box([4, 16, 3]), (0, 0, 0))], (-3, 0, 1.2), (3, 0, 1.2), None)
    length = way_length([(Solid.cylinder(2, 3), (0, 0, 0))], (-3, 0, 1.2), (3, 0, 1.2), None)
    assert length == pytest.approx(over_a_box, rel=0.005)
