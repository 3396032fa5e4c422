import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, hold

import flockopt

TOML = (ROOT / "tests/data/scenario.toml").read_text(encoding="utf-8")
CSV = (ROOT / "tests/data/track.csv").read_text(encoding="utf-8")
ROWS = [line.split(",") for line in CSV.splitlines()]


def write(folder, toml=TOML, csv=CSV):
    for name, content in (("scenario.toml", toml), ("track.csv", csv)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "scenario.toml"


def episode(path):
    """All that a flight depends on."""
    env = flockopt.make_env(path, physics="fast").unwrapped
    env.reset(seed=0)
    return env.team, env.resolved_scenario()


@pytest.fixture(scope="module")
def clean():
    return episode(ROOT / "tests/data/scenario.toml")


@pytest.mark.thinned
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"]
)
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, clean, encoding, ending):
    toml, csv = (text.replace("\n", ending).encode(encoding) for text in (TOML, "Trajet à suivre\n" + CSV))
    assert episode(write(tmp_path, toml, csv)) == clean


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"track"', '" Track "'),
        ('"cylinder"', '"CYLINDER"'),
        ("[drones]", "[ Drones ]"),
        ("max_speed = 1.0", '"Max Speed" = 1'),
        ("max_speed = 1.0", "Max Speed = 1"),
        ("max_speed", "max-speed"),
        (", 1.0]", "]"),
        ("track.csv", "Track.CSV"),
        ("track.csv", ".\\track.csv"),
        ("max_speed = 1.0", "planar = True"),
        ('"track.csv"', "'.\\track.csv'"),
    ],
)
def test_ways_of_typing_a_scenario(tmp_path, clean, old, new):
    assert old in TOML
    assert episode(write(tmp_path, TOML.replace(old, new))) == clean


@pytest.mark.parametrize(
    "csv",
    [
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t"),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", " , "),
        CSV.replace(",", "  "),
        CSV.replace("\n", "\n\n,,,\n"),
        CSV.replace("t,x,y,z", "Time (s), X [m] ,Y_m,pos z"),
        CSV.replace("-", "\u2212"),
        "Flight 3, Tuesday\n\n" + CSV,
        "sep=;\n" + CSV.replace(",", ";"),
        CSV.partition("\n")[2],
        CSV.replace("z\n", "z\n[s],[m],[m],[m]\n# a comment\n"),
        "".join(f"{z},note,{y},{t},{x}\n" for t, x, y, z in ROWS),
        "".join(f"{t},{x},{y}\n" for t, x, y, _ in ROWS),
        "".join(",".join(f'"{cell.replace(".", ",")}"' for cell in row) + "\n" for row in ROWS),
    ],
)
def test_ways_of_saving_waypoints(tmp_path, clean, csv):
    assert episode(write(tmp_path, csv=csv)) == clean


def test_units_in_a_header_are_converted(tmp_path):
    path = write(tmp_path, csv="t (ms),x (cm),y (mm),z\n500,20,30,1\n")
    assert flockopt.load_scenario(path).targets[0].waypoints[0] == pytest.approx((0.5, 0.2, 0.03, 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_speed", "max_sped", "drones: unknown key 'max_sped'. Did you mean 'max_speed'"),
        ("duration = 3.0", "duration = nan", "duration: must be a finite number"),
        ("duration = 3.0", "duration = true", "duration: must be a number"),
        ("radius = 0.3", "radius = -0.3", r"obstacles\[0\].radius: must be greater than 0"),
        ("[15, 0.0", "[45, 0.0", r"targets\[1\].waypoints: row 3: time 30 does not come after 45"),
        ("[-1.0, 0.6, 1.0]", "[-1.0, 0.1, 1.0]", "drones 0 and 1 overlap"),
        ("[-1.0, 0.6, 1.0]", "[0.3, 0.4, 1.0]", "drone 1 starts inside obstacle 0; move it"),
        ("[-1.0, 0.6, 1.0]", "[-1.0, 0.6, -0.1]", "in the floor"),
        ("[-0.1, 0.17, 0.0]", "[0.1, 0.0, 0.0]", "tighter than the drones"),
        ('graph = "ring"', "edges = [[0, 1], [1, 3]]", r"edges\[1\]: drone 3 does not exist"),
        ('graph = "ring"', 'graph = "star"', "network.graph: must be 'ring', 'line'"),
        ("format = 1", "format = 2\nnovelty = 1", "newer.*upgrade flockopt"),
        ('task = "track"', "", "task: is required"),
        ('task = "track"', 'task = "track"\nTask = "track"', "given twice"),
        ("format = 1", 'controller = "law.py:Law"', "controller: must be a listed name"),
        ("[drones]", "[drones", "not valid TOML.*line 6"),
        ("track.csv", "trak.csv", "cannot read .*trak.csv"),
    ],
)
def test_a_wrong_scenario_names_the_file_the_key_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(flockopt.ScenarioError, match=rf"scenario\.toml: .*{message}"):
        flockopt.load_scenario(write(tmp_path, TOML.replace(old, new)))


@pytest.mark.parametrize(
    ("csv", "message"),
    [
        (CSV.replace("0.75", "inf"), "row 3: y is 'inf'"),
        (CSV.replace("7.5", "#N/A"), "row 3: t is '#N/A'"),
        ("t,x,y,z\n0,1,1,\n1,1,1,\n", "no row has a number for each of t, x, y, z"),
        (CSV.replace("15,", "5,"), "row 4: time 5 does not come after 7.5"),
        (CSV.replace(".", ","), "row 2 has 7 cells for 4 columns"),
        (CSV.replace(",", ";").replace("30;", "1,300;"), "row 5: '1,300' is ambiguous"),
        (CSV.replace("t,x,y,z", "t,x,y,x"), "row 1: more than one column could be x"),
        (CSV.replace("t,x,y,z", "t,x (ft),y,z"), "row 1: unknown unit"),
        (CSV.replace("t,x,y,z", "t,x,y,height"), "row 1: rename the column 'height' to z"),
        (CSV.replace("t,x,y,z", "a,b,c,d"), "found no header"),
        ("t,x,y,z\n", "has no rows"),
    ],
)
def test_wrong_waypoints_name_the_file_the_row_and_the_fix(tmp_path, csv, message):
    with pytest.raises(flockopt.ScenarioError, match=rf"track\.csv: {message}"):
        flockopt.load_scenario(write(tmp_path, csv=csv))


@pytest.mark.parametrize(
    "keys",
    [
        {"num_drones": 10**9},
        {"duration": 1e12},
        {"num_drones": 500, "delay": 5, "rounds": 1000},
        {"obstacles.0.count": 10**7},
        {"num_drones": 9000, "duration": 80_000},
        {"num_drones": 9000, "graph": "complete"},
    ],
)
def test_limits_are_enforced_before_any_large_allocation(keys):
    flockopt.load_scenario("forest")
    tracemalloc.start()
    with pytest.raises(flockopt.ScenarioError, match=r"limit|less than"):
        flockopt.make_env("forest", **keys)
    assert tracemalloc.get_traced_memory()[1] < 2**20
    tracemalloc.stop()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(flockopt.ScenarioError, match="limit of 32 MiB"):
        flockopt.load_scenario(tmp_path / "huge.toml")


def test_overrides_reach_every_level_and_leave_the_original():
    changed = flockopt.load_scenario(
        "lab", num_drones=7, range=2, drones={"max_speed": 2}, **{"obstacles.1.radius": 0.1}
    )
    assert (changed.num_drones, changed.network.range, changed.drones.max_speed) == (7, 2, 2)
    assert [obstacle.radius for obstacle in changed.obstacles] == [0.9, 0.1]
    assert flockopt.Scenario(**changed.to_dict()) == changed != flockopt.load_scenario("lab")


def damaged(text):
    """`text` with a few spans replaced by noise or by troublesome tokens."""
    tokens = [
        b"",
        b"nan",
        b"-1",
        b"1e999",
        b"[]",
        b"{}",
        b'""',
        b"true",
        b"[[",
        b"\n",
        b"\x00",
        b"0",
        b"9" * 30,
        b",",
        b'"',
        b"1979-05-27",
    ]
    edit = st.tuples(st.integers(0, len(text)), st.integers(0, 12), st.sampled_from(tokens) | st.binary(max_size=4))

    def apply(edits):
        data = text.encode()
        for at, length, insert in edits:
            data = data[:at] + insert + data[at + length :]
        return data

    return st.lists(edit, min_size=1, max_size=3).map(apply)


@settings(max_examples=300)
@given(files=st.tuples(damaged(TOML), st.just(CSV)) | st.tuples(st.just(TOML), damaged(CSV)))
def test_damaged_files_fly_or_raise_our_own_error(tmp_path, files):
    with suppress(flockopt.ScenarioError):
        env = flockopt.make_env(write(tmp_path, *files), physics="fast")
        env.reset(seed=0)
        assert hold(env, [1, 0, 0], 3)[0] in env.observation_space


@settings(max_examples=200)
@given(
    key=st.sampled_from(
        [
            *flockopt.envs.scenarios.loading.SETTINGS,
            "targets.0.waypoints",
            "targets.0",
            "obstacles.0.size",
            "obstacles.9.radius",
        ]
    ),
    value=st.recursive(
        st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.text(max_size=3),
        lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    ),
)
def test_any_value_under_any_key_flies_or_raises_our_own_error(key, value):
    with suppress(flockopt.ScenarioError):
        env = flockopt.make_env("gate", physics="fast", **{key: value})
        assert env.reset(seed=0)[0] in env.observation_space


def test_a_task_that_is_no_task_is_a_scenario_error():
    with pytest.raises(flockopt.ScenarioError, match="a task is a name"):
        flockopt.make_env("gate", physics="fast", task=3)
