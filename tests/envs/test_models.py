"""Reading meshes, point clouds, URDF and Gazebo files."""

import json
from pathlib import Path

import numpy as np
import pybullet_data
import pytest
import trimesh
from pypcd4 import Encoding, PointCloud

from flockopt import ScenarioError
from flockopt.envs.physics.client import Client, pybullet
from flockopt.envs.scenarios.models import packing, reading
from flockopt.envs.scenarios.models.reading import read_model

BRICK = trimesh.creation.box(bounds=[[0, 0, 0], [1, 2, 3]])
CUBE = "<geometry><box><size>1 1 1</size></box></geometry>"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def link(geometry=CUBE, pose="", name="link"):
    return f'<link name="{name}">{pose}<collision name="c">{geometry}</collision></link>'


def world(folder, body):
    return write(folder / "worlds/w.world", f'<sdf version="1.9"><world name="w">{body}</world></sdf>')


def centers(path):
    return np.array([center for _, center in read_model(path)[0].primitives])


def volume(model):
    return trimesh.Trimesh(*model.triangles()).volume


@pytest.mark.parametrize(
    ("name", "kind"), [("a.obj", "obj"), ("a.STL", "stl"), ("a.stl", "stl_ascii"), ("a.ply", "ply")]
)
def test_a_mesh_without_units_keeps_its_coordinates(name, kind, tmp_path):
    BRICK.export(tmp_path / name, kind)
    model, notes = read_model(tmp_path / name)
    assert (model.bounds().tolist(), len(model.vertices), notes) == ([[0, 0, 0], [1, 2, 3]], 8, [])
    assert volume(model) == pytest.approx(6)


def test_gltf_is_turned_to_z_up_with_every_instance_and_compressed_meshes_are_refused(tmp_path):
    scene = trimesh.Scene({"brick": BRICK})
    scene.graph.update("mirrored", geometry="brick", matrix=np.diag([-2.0, 1, 1, 1]))
    scene.export(tmp_path / "a.glb")
    model = read_model(tmp_path / "a.glb")[0]
    assert model.bounds().tolist() == [[-2, -3, 0], [1, 0, 2]]
    assert trimesh.Trimesh(model.vertices, model.faces, process=False).volume == pytest.approx(18)
    write(tmp_path / "b.gltf", json.dumps({"extensionsRequired": ["KHR_draco_mesh_compression"]}))
    with pytest.raises(ScenarioError, match="without compression"):
        read_model(tmp_path / "b.gltf")


def test_collada_has_its_unit_and_its_up_axis_which_gazebo_ignores(tmp_path):
    text = BRICK.export(file_type="dae").decode().replace("<up_axis>", '<unit name="inch" meter="0.0254"/><up_axis>')
    assert "Y_UP" in text
    assert read_model(write(tmp_path / "a.DAE", text))[0].bounds() / 0.0254 == pytest.approx(
        np.array([[0, -3, 0], [1, 0, 2]])
    )
    mesh = "<geometry><mesh><uri>../a.dae</uri><scale>2 1 1</scale></mesh></geometry>"
    assert read_model(world(tmp_path, f"<model>{link(mesh)}</model>"))[0].bounds()[1] / 0.0254 == pytest.approx(
        [2, 2, 3]
    )


@pytest.mark.parametrize("encoding", [Encoding.ASCII, Encoding.BINARY, Encoding.BINARY_COMPRESSED, "ply"])
def test_a_cloud_loses_its_missed_returns_and_gets_a_radius_that_closes_its_gaps(encoding, tmp_path):
    grid = 0.04 * np.argwhere(np.ones((30, 1, 30)))
    path = tmp_path / ("a.ply" if encoding == "ply" else "a.pcd")
    if encoding == "ply":
        trimesh.PointCloud(np.vstack([grid, grid])).export(path)
    else:
        PointCloud.from_xyz_points(np.vstack([grid, np.full((9, 3), np.nan)])).save(path, encoding)
    model, notes = read_model(path)
    assert (len(model.points), notes) == (900, [])
    assert 0.04 / np.sqrt(2) < model.point_radius < 0.04


def test_a_large_cloud_is_thinned_and_a_survey_is_brought_to_the_origin(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_POINTS", 500)
    points = np.random.default_rng(0).random((5000, 3)) * [10, 10, 0] + [500_000, 4_000_000, 300]
    PointCloud.from_points(points, ("x", "y", "z"), [np.float64] * 3).save(tmp_path / "a.pcd")
    model, notes = read_model(tmp_path / "a.pcd")
    assert 100 < len(model.points) <= 500
    assert model.bounds() == pytest.approx(np.array([[-5, -5, 0], [5, 5, 0]]), abs=0.3)
    assert "(500005, 4000005, 300)" in notes[0] and "one is kept in each cube" in notes[1]


@pytest.mark.parametrize("name", ["r2d2.urdf", "table/table.urdf", "kuka_iiwa/model.urdf", "tray/traybox.urdf"])
def test_a_urdf_has_the_surface_that_pybullet_gives_it(name):
    """PyBullet takes each mesh's convex hull, so the two are compared from far away."""
    path = Path(pybullet_data.getDataPath(), name)
    vertices = read_model(path)[0].triangles()[0]
    client = Client()
    body = pybullet.loadURDF(str(path), physicsClientId=client.id)
    ball = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, 0.01, physicsClientId=client.id)
    for probe in 100 * trimesh.creation.icosahedron().vertices:
        found = pybullet.getClosestPoints(
            body, -1, 200, collisionShapeB=ball, collisionShapePositionB=probe, physicsClientId=client.id
        )
        ours = np.linalg.norm(vertices - probe, axis=1).min()
        assert ours == pytest.approx(min(point[8] for point in found) + 0.01, abs=0.004)
    client.close()


def test_a_urdf_finds_a_mesh_in_its_own_package_and_in_another(tmp_path, monkeypatch):
    for folder in ("src/room-main/meshes", "install/share/chairs"):
        (tmp_path / folder).mkdir(parents=True)
        BRICK.export(tmp_path / folder / f"{folder[:3]}.stl")
    meshes = [
        f'<mesh filename="package://{uri}" scale="0.1 0.1 0.1"/>' for uri in ("room/meshes/src.stl", "chairs/ins.stl")
    ]
    links = "".join(link(f"<geometry>{mesh}</geometry>", name=k) for k, mesh in enumerate(meshes))
    path = write(tmp_path / "src/room-main/urdf/room.urdf", f"<robot>{links}</robot>")
    model, (note,) = read_model(path)
    assert len(model.faces) == 12 and "package://chairs/ins.stl" in note and "ROS_PACKAGE_PATH" in note
    monkeypatch.setenv("ROS_PACKAGE_PATH", str(tmp_path / "install"))
    model, notes = read_model(path)
    assert (len(model.faces), model.bounds()[1].tolist(), notes) == (24, pytest.approx([0.1, 0.2, 0.3]), [])


def test_poses_nest_through_includes_and_an_includes_pose_replaces_the_models(tmp_path):
    crate = f'<model name="crate"><pose>0 0 7 0 0 0</pose>{link(pose="<pose>1 0 0 0 0 0</pose>")}</model>'
    write(tmp_path / "models/crate/new.sdf", f"<sdf>{crate}</sdf>")
    config = '<sdf version="1.10">new.sdf</sdf><sdf version="1.4">old.sdf</sdf>'
    write(tmp_path / "models/crate/old.sdf", "<sdf/>")
    write(tmp_path / "models/crate/model.config", f"<model>{config}</model>")
    include = "<include><uri>model://crate</uri>{}</include>"
    turned = include.format('<pose degrees="true">0 2 0 0 0 90</pose>')
    outer = f'<model name="outer"><pose>10 0 0 0 0 {np.pi / 2}</pose>{turned}</model>'
    assert centers(world(tmp_path, outer + include.format(""))) == pytest.approx(np.array([[7, 0, 0], [1, 0, 7]]))
    assert centers(tmp_path / "models/crate") == pytest.approx(np.array([[1, 0, 7]]))


def test_poses_may_be_relative_to_frames_and_a_saved_state_wins(tmp_path):
    quarter = f'<pose rotation_format="quat_xyzw">0 0 1 0 0 {0.5**0.5} {0.5**0.5}</pose>'
    table = f'<model name="table"><pose>5 0 0 0 0 0</pose><frame name="top">{quarter}</frame>{link()}</model>'
    cup = f'<model name="cup"><pose relative_to="table::top">2 0 0 0 0 0</pose>{link()}</model>'
    assert centers(world(tmp_path, cup + table)) == pytest.approx(np.array([[5, 2, 1], [5, 0, 0]]))
    state = '<state><model name="table"><pose>0 3 0 0 0 0</pose><scale>4 1 1</scale></model></state>'
    assert read_model(world(tmp_path, table + state))[0].bounds() == pytest.approx(
        np.array([[-2, 2.5, -0.5], [2, 3.5, 0.5]])
    )


def outline(*points):
    return f"<polyline><height>2</height>{''.join(f'<point>{x} {y}</point>' for x, y in points)}</polyline>"


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ("<sphere><radius>0.5</radius></sphere>", np.pi / 6),
        ("<cylinder><radius>0.5</radius><length>2</length></cylinder>", np.pi / 2),
        ("<cone><radius>0.5</radius><length>3</length></cone>", np.pi / 4),
        ("<ellipsoid><radii>0.5 0.25 0.75</radii></ellipsoid>", np.pi / 8),
        (outline((0, 0), (3, 0), (3, 1), (1, 1), (1, 3), (0, 3)), 10),
    ],
)
def test_gazebos_shapes_have_their_volumes(shape, expected, tmp_path):
    model = read_model(world(tmp_path, f"<model>{link(f'<geometry>{shape}</geometry>')}</model>"))[0]
    assert volume(model) == pytest.approx(expected, rel=0.005)


def test_whatever_is_left_out_is_named_and_gazebos_loose_xml_is_read(tmp_path):
    body = f"""<!-- a -- b --><gz:note/><model name="crate">{link()}</model>
    <model name="ground">{link("<geometry><plane/></geometry>")}</model>
    <model name="hill">{link("<geometry><heightmap/></geometry>")}</model>
    <model name="poster"><link name="sheet"><visual>{CUBE}</visual></link></model>
    <actor name="walker"/><include><uri>model://absent</uri></include>
    <include><uri>https://example.invalid/1.0/Someone/models/Web Chair</uri></include>"""
    model, notes = read_model(world(tmp_path, body))
    assert (len(model.primitives), len(model.faces), len(notes)) == (1, 0, 5)
    for name in ("hill::link", "poster::sheet", "walker", "model://absent", "Web Chair"):
        assert sum(name in note for note in notes) == 1
    write(tmp_path / "models/Web Chair/model.sdf", f"<sdf><model>{link()}</model></sdf>")
    assert len(read_model(world(tmp_path, body))[0].primitives) == 2


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("a.stl", "", "holds no shapes"),
        ("a.glb", "nonsense", "not a valid GLB"),
        ("a.dae", "<COLLADA", "not a valid DAE"),
        ("a.obj", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.ply", "ply\nelement face 5000000\n", "5,000,000 triangles"),
        ("a.pcd", "FIELDS x y z\nPOINTS 50000000\n", "50,000,000 points"),
        ("a.fbx", "", "unknown type"),
        ("a.urdf", "<robot><xacro:include/></robot>", "xacro a.urdf"),
        ("a.sdf", "<sdf>\n<model><pose>1 2 3</pose></model></sdf>", "line 2: <pose> needs 6 numbers"),
        ("a.sdf", "<sdf><model><include><uri>a.sdf</uri></include></model></sdf>", "includes itself"),
        ("a.sdf", '<sdf><model name="m"><pose relative_to="m"/></model></sdf>', "depends on itself"),
        ("a.sdf", "<sdf><include><uri>model://gone</uri></include></sdf>", "holds no .* model://gone"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(name, text, complaint, tmp_path):
    with pytest.raises(ScenarioError, match=complaint):
        read_model(write(tmp_path / name, text))


def test_a_packed_model_comes_back_whole_and_damage_is_noticed():
    model = read_model(Path(pybullet_data.getDataPath(), "r2d2.urdf"))[0]
    text = packing.pack(model, "r2d2.urdf")
    assert text == packing.pack(model, "r2d2.urdf")
    assert packing.unpack(text).triangles()[0] == pytest.approx(model.triangles()[0], abs=1e-6)
    with pytest.raises(ValueError, match="is damaged"):
        packing.unpack(text[:400] + text[404:])
