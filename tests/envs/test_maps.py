"""Other tools' maps as scenarios. The files here are small look-alikes."""

import json
import re

import numpy as np
import pytest
import typer
from PIL import Image
from typer.testing import CliRunner

import flockopt
from flockopt.envs import convert_map
from flockopt.envs.scenarios.maps.convert import to_toml
from flockopt.scripts.commands.convert import convert

MAP = "type octile\nheight 3\nwidth 5\nmap\n..@..\n.TT@.\n.....\n"
SCEN = "version 1\n0\ta.map\t5\t3\t0\t0\t4\t0\t8\n0\ta.map\t5\t3\t4\t2\t1\t0\t7\n"
GRID = """agents:
-   goal: [0, 2]
    name: agent0
    start: [3, 0]
map:
    dimensions: [4, 3]
    obstacles:
    - !!python/tuple [1, 1]
    - [2, 1]
"""
ROS = "image: a.pgm\nresolution: 0.1\norigin: [-1.0, 2.0, 0.0]\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
ROTORPY = """{
\t"bounds": {"extents": [0, 4, 0, 6, 0, 3]},
\t"blocks": [
\t\t{"extents": [1, 2, 2, 2.5, 0, 3], "color": [1, 0, 0]},
\t\t{"extents": [2, 3, 2, 2.5, 0, 3]}]
}"""
WORLD = "0,0,1.25,0.5,0.5,2.5\n0,0.5,1.25,0.5,0.5,2.5\n1.3,0.2,1.25,0.5,0.5,2.5\n"
MISSION = json.dumps(
    {
        "quadrotors": {"crazyflie": {"max_vel": [0.8, 0.8, 0.8], "radius": 0.15}},
        "world": [{"dimension": [-2, -1, 0, 3, 2, 2.5]}],
        "agents": [{"type": "crazyflie", "start": [-1, 0, 1], "goal": [2.5, 1, 1]}],
        "obstacles": [],
    }
).replace('"agents"', '\n"agents"')
DBCBS = """environment:
  min: [-1, 0]
  max: [4, 3]
  obstacles:
    - {type: box, center: [2, 2], size: [0.5, 1]}
robots:
  - type: unicycle_first_order_0
    start: [1, 2, 1.57]
    goal: [3, 2.5, 0]
"""
FILES = {"db.yaml": DBCBS, "a.map": MAP, "a.scen": SCEN, "grid.yaml": GRID, "a.yaml": ROS}
FILES |= {"rotor.json": ROTORPY, "world.csv": WORLD, "mission.json": MISSION}
PARTNERS = {"a.scen": ["a.map"], "mission.json": ["world.csv"]}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    pixels = np.full((40, 50), 205, np.uint8)
    pixels[5:35, 10:45] = 254
    pixels[5:15, 20:22] = 0
    pixels[1, 1] = 254  # a speck
    Image.fromarray(pixels).save("a.pgm")


def boxes(scenario):
    return sorted((*obstacle.center, *obstacle.size) for obstacle in scenario.obstacles)


def goals(scenario):
    return [target.waypoints[0][1:] for target in scenario.targets]


def blocked(scenario, points):
    table = np.array(boxes(scenario))
    return (np.abs(points[..., None, :] - table[:, :2]) < table[:, 3:5] / 2).all(axis=-1).any(axis=-1)


def test_movingai_keeps_its_picture_and_its_agents():
    scenario = convert_map("a.map", "a.scen", cell=1.0)
    assert boxes(scenario) == [(2.5, 1.5, 1, 3, 1, 2), (2.5, 2.5, 1, 1, 1, 2)]
    assert scenario.drones.start == ((0.5, 2.5, 1), (4.5, 0.5, 1))
    assert goals(scenario) == [(4.5, 2.5, 1), (1.5, 2.5, 1)]
    assert scenario.conditions.geofence == ((0, 0, 0), (5, 3, 2))
    assert (scenario.network.range, scenario.duration) == (3, 50)  # the longer route is 8 m
    assert convert_map("a.scen", "a.map", drones=1).num_drones == 1


@pytest.mark.parametrize("density", [0.1, 0.3, 0.6])
def test_merged_boxes_fill_exactly_the_blocked_cells(tmp_path, density):
    cells = np.random.default_rng(0).random((20, 30)) < density
    rows = "\n".join("".join(".@"[int(cell)] for cell in row) for row in cells)
    (tmp_path / "b.map").write_text(f"type octile\nheight 20\nwidth 30\nmap\n{rows}")
    centers = np.stack(np.meshgrid(np.arange(30) + 0.5, 19.5 - np.arange(20)), axis=-1)
    (tmp_path / "b.csv").write_text("".join(f"{x},{y},1,1,1,2\n" for x, y in centers[cells]))
    for scenario in (convert_map("b.map", cell=1, drones=3), convert_map("b.csv", drones=3)):
        assert (blocked(scenario, centers) == cells).all()
        assert len(scenario.obstacles) < (1 - density) * 1.1 * cells.sum()
        assert not blocked(scenario, np.array([*scenario.drones.start, *goals(scenario)])[:, :2]).any()


def test_libmultirobotplanning():
    scenario = convert_map("grid.yaml")
    assert boxes(scenario) == [(1, 0.75, 1, 1, 0.5, 2)]
    assert (scenario.drones.start, goals(scenario)) == (((1.75, 0.25, 1),), [(0.25, 1.25, 1)])


def test_a_ros_map_keeps_its_coordinates_and_blocks_the_unexplored(tmp_path):
    scenario = convert_map("a.yaml", drones=4)
    assert scenario.conditions.geofence == ((0, 2.5, 0), (3.5, 5.5, 2))
    assert boxes(scenario) == [(1.1, 5, 1, 0.2, 1, 2)]
    assert convert_map("a.yaml", drones=4) == scenario != convert_map("a.yaml", drones=4, seed=1)
    assert boxes(convert_map("a.pgm", cell=0.5)) == [(1.25, 5, 1, 0.5, 1, 2)]
    (tmp_path / "b.yaml").write_text(ROS.replace("0.196", "0.25"))
    with pytest.warns(UserWarning, match="unexplored"):
        assert boxes(convert_map("b.yaml")) == boxes(scenario)
    Image.fromarray(255 - np.asarray(Image.open("a.pgm"))).save("b.png")
    (tmp_path / "b.yaml").write_text(ROS.replace("negate: 0", "negate: 1").replace("a.pgm", "b.png"))
    assert boxes(convert_map("b.yaml")) == boxes(scenario)


def test_rotorpy_flies_in_three_dimensions_only_where_blocks_need_it(tmp_path):
    scenario = convert_map("rotor.json")
    assert boxes(scenario) == [(2, 2.25, 1.5, 2, 0.5, 3)]
    assert scenario.planar and scenario.num_drones == 10
    (tmp_path / "low.json").write_text(ROTORPY.replace("0, 3]}]", '0, 1]}], "start": [1, 1, 1], "goal": [3, 5, 2]'))
    low = convert_map("low.json")
    assert not low.planar and goals(low) == [(3, 5, 2)] and len(low.obstacles) == 2


def test_db_cbs_in_two_and_three_dimensions(tmp_path):
    flat = convert_map("db.yaml")
    assert (boxes(flat), flat.conditions.geofence) == ([(2, 2, 1, 0.5, 1, 2)], ((-1, 0, 0), (4, 3, 2)))
    assert (flat.drones.start, goals(flat), flat.planar) == (((1, 2, 1),), [(3, 2.5, 1)], True)
    (tmp_path / "db.yaml").write_text(DBCBS.replace("[1, 2, 1.57]", "[-1, 2, 1.57]"))
    assert convert_map("db.yaml").conditions.geofence[0] == (-1.1, 0, 0)
    text = DBCBS.replace("[-1, 0]", "[-1, 0, 0]").replace("[4, 3]", "[4, 3, 3]").replace("2.5, 0]", "2.5, 2, 0, 0]")
    (tmp_path / "db.yaml").write_text(text.replace("[2, 2], size: [0.5, 1]", "[2, 2, 0.5], size: [0.5, 1, 1]"))
    solid = convert_map("db.yaml")
    assert (boxes(solid), goals(solid), solid.planar) == ([(2, 2, 0.5, 0.5, 1, 1)], [(3, 2.5, 2)], False)


def test_the_stations_of_the_league_of_robot_runners_are_free(tmp_path):
    (tmp_path / "b.map").write_text(MAP.replace(".....", ".E.S."))
    assert boxes(convert_map("b.map", drones=1)) == boxes(convert_map("a.map", drones=1))


def test_a_ros_map_with_no_yaw_or_the_wrong_negate(tmp_path):
    (tmp_path / "b.yaml").write_text(ROS.replace("0.0]", "-nan]"))
    with pytest.warns(UserWarning, match="yaw of -nan is ignored"):
        assert boxes(convert_map("b.yaml")) == boxes(convert_map("a.yaml"))
    (tmp_path / "b.yaml").write_text(ROS.replace("negate: 0", "negate: 1"))
    with pytest.raises(flockopt.ScenarioError, match=r"no room for a drone.*set `negate: 0`"):
        convert_map("b.yaml")


@pytest.mark.parametrize(
    ("name", "text"), [("b.yaml", "agents: []\nwalls: []\n"), ("b.json", '{"walls": []}'), ("b.csv", "t,x,y\n0,0,0\n")]
)
def test_an_unknown_format_is_called_that(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(flockopt.ScenarioError, match=r"unknown format.*MovingAI.*db-CBS"):
        convert_map(name)


def test_endless_nesting_is_refused(tmp_path):
    (tmp_path / "b.yaml").write_text("environment:\n" + "- " * 10**5)
    with pytest.raises(flockopt.ScenarioError, match="nest"):
        convert_map("b.yaml")


def test_a_region_keeps_its_coordinates_and_the_agents_inside_it():
    with pytest.warns(UserWarning, match="left out 1 of 2 agents"):
        grid = convert_map("a.map", "a.scen", cell=1, region=(0.9, -5, 9, 3))
    assert (grid.conditions.geofence, grid.drones.start) == (((1, 0, 0), (5, 3, 2)), ((4.5, 0.5, 1),))
    world = convert_map("rotor.json", region="1.5,1,4,5", drones=1)
    assert (world.conditions.geofence, boxes(world)) == (((1.5, 1, 0), (4, 5, 3)), [(2.25, 2.25, 1.5, 1.5, 0.5, 3)])
    scan = convert_map("a.yaml", region=(0.5, 0, 3, 5), drones=1)
    assert (scan.conditions.geofence, boxes(scan)) == (((0.5, 2.5, 0), (3, 5, 2)), [(1.1, 4.75, 1, 0.2, 0.5, 2)])
    for name in ("a.map", "a.yaml", "rotor.json"):
        with pytest.raises(flockopt.ScenarioError, match="misses the map, which spans"):
            convert_map(name, region=(50, 50, 60, 60))
    with pytest.raises(flockopt.ScenarioError, match="region must be xmin,ymin,xmax,ymax"):
        convert_map("a.map", region="3,0,1")


@pytest.mark.thinned(every=2)
@pytest.mark.filterwarnings("ignore:.*joined into cells")
@pytest.mark.parametrize("name", ["b.map", "b.yaml"])
def test_an_intricate_map_is_refused_with_a_region_that_fits(tmp_path, name):
    cells = np.random.default_rng(0).random((300, 300)) < 0.2
    rows = "\n".join("".join(".@"[int(cell)] for cell in row) for row in cells)
    (tmp_path / "b.map").write_text(f"type octile\nheight 300\nwidth 300\nmap\n{rows}")
    Image.fromarray(np.where(cells, 0, 254).astype(np.uint8)).save("b.pgm")
    (tmp_path / "b.yaml").write_text(ROS.replace("a.pgm", "b.pgm").replace("0.1\n", "0.5\n"))
    with pytest.raises(flockopt.ScenarioError, match="too intricate") as refusal:
        convert_map(name)
    app = typer.Typer()
    app.command()(convert)
    assert CliRunner().invoke(app, [name, re.search("`(.*)`", str(refusal.value))[1]]).exit_code == 0
    assert 500 < len(flockopt.load_scenario("b.toml").obstacles) <= 2000


def test_lsc_dr_keeps_the_terms_of_its_benchmark():
    scenario = convert_map("world.csv", "mission.json")
    assert boxes(scenario) == [(0, 0.25, 1.25, 0.5, 1, 2.5), (1.3, 0.2, 1.25, 0.5, 0.5, 2.5)]
    assert (scenario.drones.radius, scenario.drones.max_speed) == (0.15, 0.8)
    assert (scenario.network.range, scenario.duration) == (3, 120)
    assert scenario.conditions.geofence == ((-2, -1, 0), (3, 2, 2.5))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.map", ".TT@.", ".TT@", "line 6: the row has 4 cells, but the width is 5"),
        ("a.map", ".TT@.", ".Tx@.", "line 6: column 3 holds 'x'"),
        ("a.map", ".....\n", "", "line 6: the file ends after 2 of 3 rows"),
        ("a.map", "height 3", "height three", "line 2: height must be a whole number"),
        ("a.map", "map\n", "", "line 4: expected type, height, width or map"),
        ("a.scen", "4\t2\t1", "4\t3\t1", "line 3: the start (4, 3) is off the map"),
        ("a.scen", "1\t0\t7", "2\t0\t7", "line 3: the goal is inside an obstacle"),
        ("a.scen", "4\t2\t1", "0\t0\t1", "line 3: the start overlaps that of a.scen, line 2"),
        ("a.scen", "\t0\t7", "", "line 3: has 7 fields"),
        ("a.scen", "5\t3\t0", "6\t3\t0", "line 2: is for a map of 6 x 3"),
        ("grid.yaml", "[2, 1]", "[2, 7]", "line 9: map.obstacles[1] is [2, 7], which is no cell"),
        ("grid.yaml", "[3, 0]", "[3, 0", "line 5: is not valid YAML"),
        ("grid.yaml", "goal", "gaol", "line 2: agents[0] lacks 'goal'"),
        ("a.yaml", "0.1\n", "-1\n", "line 2: resolution must be a positive number"),
        ("a.yaml", "a.pgm", "b.pgm", "line 1: image names b.pgm, which cannot be read"),
        ("a.yaml", "a.pgm", "a.map", "line 1: image names a.map, which cannot be read"),
        ("db.yaml", "box", "octomap", "line 5: environment.obstacles[0].type is 'octomap'"),
        ("db.yaml", "[1, 2, 1.57]", "[1]", "line 8: robots[0].start must begin with x, y"),
        ("db.yaml", "[4, 3]", "[4, -3]", "line 3: environment.max must be above min"),
        ("rotor.json", "[2, 3,", "[3, 2,", "line 5: blocks[1].extents must have xmin below xmax"),
        ("rotor.json", "0, 0]},", "0, 0]}", "line 5: is not valid JSON"),
        ("world.csv", "0,0.5,", "0,nan,", "line 2: 'nan' is not a number"),
        ("world.csv", "1.3,0.2,", "1.3,", "line 3: has 5 fields"),
        ("mission.json", "[2.5, 1, 1]", "[5, 1, 1]", "line 2: the goal is outside the room"),
    ],
)
def test_a_damaged_file_gets_its_line_and_the_cause(tmp_path, name, old, new, message):
    (tmp_path / name).write_text(FILES[name].replace(old, new))
    with pytest.raises(flockopt.ScenarioError, match=re.escape(f"{name}, {message}")):
        convert_map(*PARTNERS.get(name, []), name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_short_converts_or_is_refused_in_words(tmp_path, name):
    for length in range(0, len(FILES[name]), 5):
        (tmp_path / name).write_text(FILES[name][:length])
        try:
            assert convert_map(*PARTNERS.get(name, []), name, drones=1).num_drones == 1
        except flockopt.ScenarioError as error:
            assert name in str(error)


def test_impossible_requests_are_refused_and_a_walled_off_goal_is_reported(tmp_path):
    for files, options, message in [
        (["a.map", "a.scen"], {"drones": 3}, "agents for 2 drones"),
        (["a.map"], {"drones": 12}, "room for only 11"),
        (["a.map", "a.scen"], {"cell": 0.1}, "raise --cell"),
        (["a.map"], {"cell": -1}, "positive"),
        (["a.scen"], {}, "give its .map file"),
        (["a.yaml", "a.scen"], {}, "takes no file of agents"),
    ]:
        with pytest.raises(flockopt.ScenarioError, match=message):
            convert_map(*files, **options)
    (tmp_path / "a.map").write_text(MAP.replace(".....", "..@.."))
    with pytest.warns(UserWarning, match="line 2: no way leads"):
        convert_map("a.map", "a.scen")


def test_the_command_writes_a_file_that_loads_as_the_same_scenario(tmp_path):
    app = typer.Typer()
    app.command()(convert)
    result = CliRunner().invoke(app, ["a.map", "a.scen", "--out", "b.toml", "--radius", "0.1", "--set", "loss=0.3"])
    assert result.exit_code == 0
    assert flockopt.load_scenario("b.toml") == convert_map("a.map", "a.scen", radius=0.1, loss=0.3)
    odd = convert_map("rotor.json", outages=[{"drone": 1, "start": 2}], description='a "b" \\ é')
    (tmp_path / "c.toml").write_text(to_toml(odd), encoding="utf-8")
    assert flockopt.load_scenario("c.toml") == odd


@pytest.mark.parametrize("name", [*FILES, "a.pgm"])
def test_a_map_given_as_a_scenario_names_the_command(name):
    with pytest.raises(flockopt.ScenarioError, match=r"not a scenario.*`flockopt convert "):
        flockopt.load_scenario(name)
