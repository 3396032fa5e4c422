"""Recorded paths, as motion capture, SLAM benchmarks and flight logs write them."""

import re
import tomllib
import warnings

import numpy as np
import pytest

import flockopt

T = np.arange(41) / 10
PATH = np.column_stack([T, 0.25 * T, 0.5 + 0.2 * np.sin(T), 1 + 0.1 * T])
QUATERNION = "0.5 0.5 -0.5 0.5"


def log(header, row, start=0, ticks=1):
    """PATH, with each row laid out by the template `row`, on a clock of so many ticks a second."""
    stamps = [start + (t if ticks == 1 else round(t * ticks)) for t in T]
    rows = [row.format(k=k, t=stamps[k], x=x, y=y, z=z, down=-z, right=-y) for k, (_, x, y, z) in enumerate(PATH)]
    return "\n".join([header, *rows, ""])


@pytest.fixture
def load(tmp_path):
    """Load a scenario whose target reads `text`. Returns it, and its warnings as one text."""

    def load(text, more="", **overrides):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        toml = f'task = "navigate"\nduration = 4\n[[targets]]\nwaypoints = "log.csv"\n{more}\n'
        (tmp_path / "scenario.toml").write_text(toml, encoding="utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            scenario = flockopt.load_scenario(tmp_path / "scenario.toml", **overrides)
        return scenario, "\n".join(str(warning.message) for warning in caught)

    return load


def rows(scenario, k=0):
    return np.array(scenario.targets[k].waypoints)


PLAIN = "{t},{x},{y},{z}"
TUM = "{t} {x} {y} {z} " + QUATERNION
LOGS = {
    "tum": (log("# ground truth\n# file: 'desk.bag'\n# timestamp tx ty tz qx qy qz qw", TUM, 1311868163), "counted"),
    "bare tum": (log("", TUM, 1311868163), "no header.*TUM"),
    "tum under a remark": (log("# estimated trajectory", TUM), "no header.*TUM"),
    "euroc": (
        log(
            "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], v_RS_R_x [m s^-1]",
            PLAIN + ",1,0,9",
            1403715524907143168,
            10**9,
        ),
        "ns was assumed",
    ),
    "rostopic": (
        log(
            "%time,field.header.seq,field.header.frame_id,field.pose.position.x,field.pose.position.y,"
            "field.pose.position.z,field.pose.orientation.x,field.twist.linear.x",
            "{t},{k},world,{x},{y},{z},0,0",
            1700000000 * 10**9,
            10**9,
        ),
        "ns was assumed",
    ),
    "cfclient": (log("Timestamp,stateEstimate.x,stateEstimate.y,stateEstimate.z", PLAIN, 73210, 1000), "ms was"),
    "px4": (log("timestamp,x,y,z,vx,vy,vz", PLAIN + ",0,0,0", 1_234_567_890, 10**6), "us was assumed"),
    "unix ms": (log("time,posX,posY,posZ", PLAIN, 1700000000000, 1000), "ms was assumed"),
    "unix us": (log("stamp,px,py,pz", PLAIN, 1700000000000000, 10**6), "us was assumed"),
    "ns since boot": (log("t,position[0],position[1],position[2]", PLAIN, 5 * 10**12, 10**9), "ns was assumed"),
    "us from zero": (log("t,x,y,z", PLAIN, 0, 10**6), "us was assumed"),
    "stated unit": (log("time (\u00b5s),x_pos,y_pos,z_pos", PLAIN, 0, 10**6), "^$"),
    "s since boot": (log("t,x,y,z", PLAIN, 120), "starts at 120 s, after the flight ends"),
    "spaced units": (log("% t [ms] x [m] y [m] z [m]", "{t} {x} {y} {z}", 0, 1000), "^$"),
    "labelled header": (log("# x and y in metres\n# columns: t x y z", "{t}\t{x} {y} {z}"), "^$"),
    "label without a mark": (log("Columns: t x y z qx qy qz qw", TUM), "^$"),
    "row of units": (log("n,t [ms],x,y,z\n-,ms,m,m,m", "{k}," + PLAIN, 0, 1000), "^$"),
    "row numbers": (log("id,t,x,y,z", "{k}," + PLAIN), "^$"),
    "no header": (log("", PLAIN), "no header, so its columns were read as t, x, y, z"),
}


@pytest.mark.parametrize("name", LOGS)
def test_logs_load_as_they_are_and_say_what_was_assumed(load, name):
    scenario, said = load(LOGS[name][0])
    assert rows(scenario) == pytest.approx(PATH, abs=1e-6)
    assert re.search(LOGS[name][1], said)


def test_a_stamp_in_two_parts(load):
    scenario, _ = load("header.stamp.sec,header.stamp.nanosec,x,y\n1700000000,500000000,0,0\n1700000002,0,1,0\n")
    assert rows(scenario)[:, 0] == pytest.approx([0, 1.5])


def test_a_clock_that_may_be_meant_is_kept(load):
    assert rows(load(log("t,x,y,z", PLAIN, 2))[0])[0, 0] == 2
    assert rows(load(log("t,x,y,z", PLAIN, 120), duration=130)[0])[0, 0] == 120
    scenario, said = load(log("t,x,y,z", PLAIN, 0, 1000))
    assert rows(scenario)[-1, 0] == 4000
    assert rows(load(log("t,x,y,z", PLAIN, 0, 1000), re.search("`(.*)`", said)[1])[0]) == pytest.approx(PATH)


def test_recordings_of_one_session_stay_in_step(load, tmp_path):
    (tmp_path / "later.csv").write_text(log("t,x,y,z", PLAIN, 1700000001))
    (tmp_path / "next-day.csv").write_text(log("t,x,y,z", PLAIN, 1700090000))
    more = '[[targets]]\nwaypoints = "later.csv"\n[[targets]]\nwaypoints = "next-day.csv"'
    scenario, _ = load(log("t,x,y,z", PLAIN, 1700000000), more)
    assert [rows(scenario, k)[0, 0] for k in range(3)] == [0, 1, 0]


def test_repeats_and_lost_tracking_are_dropped_and_reported(load):
    lines = log("t,x,y,z", PLAIN).splitlines()
    lines[6:9] = ["0.5,,,", "0.6,NaN,nan,NaN", "0.7,0.175"]
    lines.insert(20, lines[20])
    scenario, said = load("\n".join(lines))
    assert rows(scenario) == pytest.approx(np.delete(PATH, [5, 6, 7], axis=0))
    assert "row 7 and 2 more: empty cells" in said and "row 22: a repeat" in said


def test_zeros_from_lost_tracking_are_dropped(load):
    scenario, said = load("t,x,y,z\n0,1,1,1\n0.01,0,0,0\n0.02,0,0,0\n0.03,1,1,1\n")
    assert rows(scenario)[:, 0].tolist() == [0, 0.03] and "row 3 and 1 more: jumps to all zeros" in said


def test_a_gap_is_bridged_without_swinging(load):
    scenario, said = load("t,x,y\n0,0,0\n0.005,0,0\n0.01,0.003,0\n3.01,0,0\n3.015,0.003,0\n3.02,0.003,0\n")
    assert "gap of 3 s before row 5" in said
    assert np.abs(flockopt.fly(scenario, physics="fast")["target_position"][..., 0]).max() < 0.023


SEVERAL = "id,x[m],y[m],z[m],t[s]\n1,0,0,1,0\n1,0,0.5,1,3\n2.0,1,0,1,0\n2,1,0.5,1,3\n"


def test_several_ids_give_several_paths_or_the_chosen_one(load):
    both, _ = load(SEVERAL, '[[obstacles]]\nshape = "sphere"\nradius = 0.1\nwaypoints = "log.csv"')
    assert (both.num_drones, len(both.obstacles)) == (2, 2)
    assert rows(both, 1).tolist() == [[0, 1, 0, 1], [3, 1, 0.5, 1]]
    assert load(SEVERAL, "id = 2")[0].targets == load(SEVERAL, **{"targets.0.id": 2})[0].targets == both.targets[1:]
    assert len(load("drone,t,x,y\ncf1,0,0,0\ncf2,0.1,1,0\ncf1,1,0,0\ncf2,1.1,1,0\n")[0].targets) == 2


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (log("t,x,y,z", "{t},{x},{right},{down}"), '{ y = "-y", z = "-z" }'),
        (log("a,b,c,d", "{z},{t},{y},{x}"), '["b", "D", 3, 1]'),
        (log("", "{k} {x} {y} {z} 7"), '["1 / 10", 2, 3, 4]'),
        (log("", "{x} {y} {z}"), '["row * 0.1", 1, 2, 3]'),
        (log("clock,x,y,z", PLAIN, 0, 1000), '{ t = "clock (ms)" }'),
    ],
)
def test_columns_pick_reorder_flip_and_scale(load, text, columns):
    scenario, said = load(text, f"columns = {columns}")
    assert rows(scenario) == pytest.approx(PATH) and not said


MOTIVE = (
    "Format Version,1.21,Capture Frame Rate,120.000000,Length Units,Meters\n\n"
    ",,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Marker,Marker,Marker\n"
    ",,Rotation,Rotation,Rotation,Rotation,Position,Position,Position,Position,Position,Position\n"
    "Frame,Time,X,Y,Z,W,X,Y,Z,X,Y,Z"
)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (log(MOTIVE, "{k},{t},0,0,0,1,{x},{z},{right},,,"), "more than one column could be x.*7 'X'"),
        (log("Frame,Time,X,Y,Z,W,X,Y,Z", "{k},{t},0,0,0,1,{x},{y},{z}"), "more than one column could be x"),
        (log("when,east,north,up", PLAIN), "no header for t, x and y.*1 'when', 2 'east'"),
        (log("frame,x,y,z", "{k},{x},{y},{z}"), "no column for t. The columns are 1 'frame'"),
        (log("x,y,z", "{x},{y},{z}"), "no column for t"),
        ("t,x,y,z\n" + "".join(f"{t},{1e3 * x},{1e3 * y},{1e3 * z}\n" for t, x, y, z in PATH), "not in metres"),
        (log("t,x,y,Height", PLAIN), "'height' to z"),
        (log("t,x,y,z,who", PLAIN + ",a\n" + "{t},{x},9,{z},b"), "several paths.*column 5"),
        (log("", "{t} {x} {y} {z} 99"), "no header.*columns begin with 1 '0.0'"),
    ],
)
def test_following_a_refusals_advice_works(load, text, complaint):
    with pytest.raises(flockopt.ScenarioError, match=complaint) as refusal:
        load(text)
    advice = re.search("`(columns = .*?)`", str(refusal.value))[1]
    assert tomllib.loads(advice)
    assert rows(load(text, advice)[0]) == pytest.approx(PATH)


def test_frames_and_ids_without_a_header(load):
    text = "780\t1.0\t8.4\t3.5\n790\t1.0\t8.6\t3.7\n790\t2.0\t3.6\t5.8\n800\t1.0\t8.8\t3.9\n800\t2.0\t3.2\t5.7\n"
    with pytest.raises(flockopt.ScenarioError, match="several paths, with their ids in column 2") as refusal:
        load(text)
    advice = re.search("`(columns = .*?)`", str(refusal.value))[1]
    scenario, _ = load(text, advice.replace("t = 1", 't = "1 / 25"'))
    assert rows(scenario, 1) == pytest.approx(np.array([[0.4, 3.6, 5.8], [0.8, 3.2, 5.7]]))


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("t,x,y,z\n0,0,0,0\n0.01,0.6,0.4,1\n2,0.8,0.4,1\n4,1,0.4,1\n", "", "row 2: is a jump in the recording.*remove"),
        ("t,x,y\n0,0,0\n1,0,0\n1.01,5,0\n1.02,0,0.1\n2,0,0.1\n3,0,0.1\n", "", "row 4: is a jump"),
        ("t,x,y\n0,0,0\n1,250,0\n2,500,0\n", "", "not in metres"),
        ("t,x,y\n0,0,0\n1,0,0\n1,1,0\n", "", "row 4: time 1 is repeated at another place"),
        (SEVERAL + "Total,2,1,4,6", "", "row 6: is a spreadsheet's total"),
        (SEVERAL, "id = 3", "no rows with the id 3; its ids are 1, 2"),
        (SEVERAL, '[bounds]\nsize = [1, 1]\nwaypoints = "log.csv"', "bounds: .*holds several paths"),
        ("t,x,y\n0,0,0\n", "id = 3", "no column of ids"),
        ("t,x,y\n0,0,0\n", "columns = [0, 1, 2]", "no column '0'.*counted from 1"),
        ("t,x,y\n0,0,0\n", "columns = { w = 1 }", "unknown key 'w'"),
        ("t,x,y\n0,0,0\n", "columns = 3", "must be a list"),
        ("t,x,y\n0,0,0\n", "[[targets]]\nwaypoints = [[0, 0, 0]]\nid = 1", r"targets\[1\].id: picks from a file"),
    ],
)
def test_refusals_name_the_cause(load, text, more, message):
    with pytest.raises(flockopt.ScenarioError, match=message):
        load(text, more)


def test_our_own_exports_load_as_paths(tmp_path):
    rollout = flockopt.fly("open", physics="fast", num_drones=2, duration=4)
    flockopt.bench.export_csv(rollout, tmp_path / "flight.csv")
    flockopt.bench.export_crazyswarm(rollout, tmp_path)
    for files, error in ((["flight.csv"], 1e-6), (["drone_0.csv", "drone_1.csv"], 0.02)):
        with warnings.catch_warnings(action="ignore"):
            targets = [{"waypoints": tmp_path / file} for file in files]
            again = flockopt.fly(flockopt.Scenario(task="navigate", duration=4, targets=targets), physics="fast")
        assert again["target_position"] == pytest.approx(rollout["position"], abs=error)


def test_polynomial_pieces_are_followed_to_a_millimetre(load):
    header = ",".join(["duration", *(f"{axis}^{k}" for axis in ("x", "y", "z", "yaw") for k in range(8))])
    pieces = np.zeros((2, 33))
    pieces[:, 0], pieces[:, 17] = 1.5, 1
    pieces[0, 1:9] = np.array([0, 0, 0, 0, 35, -84, 70, -20]) / 1.5 ** np.arange(8)
    pieces[1, 1], pieces[1, 12] = 1, 0.1
    text = "\n".join([header + ",", *(",".join(map(str, piece)) + "," for piece in pieces)])
    rollout = flockopt.fly(load(text)[0], physics="fast")
    s, late = np.minimum(rollout["time"] / 1.5, 1), np.clip(rollout["time"] - 1.5, 0, 1.5)
    expected = np.column_stack([35 * s**4 - 84 * s**5 + 70 * s**6 - 20 * s**7, 0.1 * late**3, s**0])
    assert rollout["target_position"][:, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp932", "\u7de8\u968a\u306e\u6027\u80fd"), ("cp1251", "Полёт строем над полем"), ("cp1252", "Été à Orléans")],
)
def test_legacy_encodings_are_detected(tmp_path, encoding, words):
    text = f'task = "track"\ndescription = "{words}"\n[[targets]]\nwaypoints = [[0, 0, 0, 1]]\n'
    (tmp_path / "old.toml").write_bytes(text.encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}.*UTF-8"):
        assert flockopt.load_scenario(tmp_path / "old.toml").description == words
