"""Recorded paths, as motion capture, SLAM benchmarks and flight logs write them."""

import re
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
    "spaces in tabs": (log("Time\tRover X\tRover Y\tRover Z\tRoll\tPitch\tYaw", "{t}\t{x}\t{y}\t{z}\t1\t2\t3"), "^$"),
    "spaces in commas": (log("Time, Rover X, Rover Y, Rover Z, Roll, Yaw", "{t}, {x}, {y}, {z}, 1, 2"), "^$"),
    "spaces in spaces": (log("Time stamp Rover X Rover Y Rover Z Roll Yaw", "{t} {x} {y} {z} 1 2"), "^$"),
    "a named body": (log("t,roll,pitch,yaw,accX,accY,stateX,stateY,stateZ", "{t},1,2,3,4,5,{x},{y},{z}"), "^$"),
    "a name on x alone": (log("t,cf1 X,Y,Z,vel x,vel y", PLAIN + ",0,0"), "^$"),
    "north, east, down": (log("t,north,east,down", "{t},{y},{x},{down}"), "^$"),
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
    assert rows(load(log("t,x,y,z", PLAIN, 0, 1000), 'columns = { t = "t (ms)" }')[0]) == pytest.approx(PATH)
    assert "lasts 4000 s" in said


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
        (log("t,x,y,z", PLAIN, 2), '{ t = "t - 2" }'),
        (log("t,p/0,p/1,p/2", PLAIN), '["t", "p/0", "p/1", "p/2"]'),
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


def scaled(header, factor, row=PLAIN):
    """PATH with its lengths in another unit."""
    rows = [row.format(k=k, t=t, x=factor * x, y=factor * y, z=factor * z) for k, (t, x, y, z) in enumerate(PATH)]
    return "\n".join([header, *rows])


NED = "{t},{x},{right},{down}"
IN_MM = '"2 (mm)", "3 (mm)", "4 (mm)"'
FEET = '[1, "x * 0.3048", "y * 0.3048", "z * 0.3048"]'
# A file that does not say enough, the complaint, and the `columns` that settle it.
UNCLEAR = {
    "motive": (log(MOTIVE, "{k},{t},0,0,0,1,{x},{z},{right},,,"), "more than one.*7 'X'", "[2, 7, -9, 8]"),
    "odd time": (log("when,north,east,down", "{t},{y},{x},{down}"), "no column for t.*1 'when'", "{ t = 1 }"),
    "odd names": (log("a,b,c,d", PLAIN), "no header for t, x and y", "[1, 2, 3, 4]"),
    "frames": (log("At 20 Hz\nframe,x,y,z", "{k},{x},{y},{z}"), "COLUMN / RATE", '{ t = "frame / 10" }'),
    "no time, no header": (log("", "{y},{x},{z}"), "does not come after", '["row / 10", 2, 1, 3]'),
    "mm": (scaled("t,x,y,z", 1000), r"COLUMN \(UNIT\)", f"[1, {IN_MM}]"),
    "feet": (scaled("t,x (ft),y (ft),z (ft)", 1 / 0.3048), r"unknown unit.*x \* 0.3048", FEET),
    "height": (log("t,x,y,Height", PLAIN), 'z = "height"', '{ z = "height" }'),
    "ids": (log("t,x,y,z,who", PLAIN + ",a\n" + "{t},{x},9,{z},b"), "the id of each path.*5 'who'", "{ id = 5 }"),
    "two ids": (log("t,x,y,z,id,drone", PLAIN + ",1,1"), "more than one column could be id", "[1, 2, 3, 4]"),
    "numbers in the title": (log(",4,,9\nwhen,hip,,,ball,foot", PLAIN), "no header", "[1, 2, 3, 4]"),
    "names over types": (log("a,b,c,d\nfloat,float,float,float", PLAIN), "no header", '["a", "b", "c", "d"]'),
    "types under x": (log("t,x,y,z\nfloat,float,float,float", PLAIN), "row 2: t is 'float'", "[1, 2, 3, 4]"),
    "a broken export": (scaled("FREQUENCY,0\nMARKER_NAMES,a,b", 1000), "names 2 bodies", f"[1, {IN_MM}]"),
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_a_refusal_guesses_nothing_and_the_users_columns_win(load, name):
    text, complaint, columns = UNCLEAR[name]
    with pytest.raises(flockopt.ScenarioError, match=complaint) as refusal:
        load(text)
    assert "columns = " not in str(refusal.value)
    assert rows(load(text, f"columns = {columns}")[0]) == pytest.approx(PATH)


DOUBTED = {
    "z down": (log("t,x,y,z", NED), 'below the floor.*y = "-y" and z = "-z"', '{ y = "-y", z = "-z" }'),
    "slow cm": (
        scaled("t,x,y,z", 100).replace("t,x", "t (min),x"),
        "heights of 120 m",
        '["t (s)", "x (cm)", "y (cm)", "z (cm)"]',
    ),
}


@pytest.mark.parametrize("name", DOUBTED)
def test_a_doubt_is_a_warning_which_columns_end(load, name):
    text, doubt, columns = DOUBTED[name]
    assert re.search(doubt, load(text)[1])
    scenario, said = load(text, f"columns = {columns}")
    assert rows(scenario) == pytest.approx(PATH) and not said


def test_a_clock_taken_for_milliseconds_can_be_kept_in_seconds(load):
    assert rows(load(log("t,x,y,z", PLAIN, 73210, 1000), 'columns = { t = "t (s)" }')[0])[-1, 0] == 4000


def test_ids_in_turn_can_be_parted(load):
    text = "id,t,x,y\n1,0,0,0\n1,1,1,0\n2,2,1,1\n2,3,2,1\n"
    one, said = load(text)
    assert len(one.targets) == 1 and "id = 1" in said
    assert rows(load(text, "columns = { id = 1 }")[0], 1).tolist() == [[2, 1, 1], [3, 2, 1]]


def test_a_goal_may_jump_as_its_refusal_says(load):
    text = "t,x,y\n0,1,0\n1,1,0\n1.1,5,0\n2,5,0\n"
    with pytest.raises(flockopt.ScenarioError) as refusal:
        load(text)
    assert len(rows(load(text, re.search("`(.*)`", str(refusal.value))[1])[0])) == 4


def test_words_among_the_rows_are_no_header(load):
    with pytest.raises(flockopt.ScenarioError, match="row 3: t is 'lost'"):
        load("0,0,0\n1,1,0\nlost,lost,lost\n3,2,0\n", "columns = [1, 2, 3]")


def test_a_crowd_gives_a_target_for_each_id_with_its_own_times(load):
    people = [(780 + 10 * (k + step), k + 1, 0.4 * step, k % 7) for k in range(300) for step in range(3)]
    text = "".join(f"{frame}\t{person}.0\t{x}\t{y}\n" for frame, person, x, y in sorted(people))
    scenario, _ = load(text, 'columns = { t = "1 / 25", id = 2, x = 3, y = 4 }')
    assert len(scenario.targets) == 300
    assert rows(scenario, 299) == pytest.approx(np.array([[119.6, 0, 5], [120, 0.4, 5], [120.4, 0.8, 5]]))


def qualisys(kind, names, header, row):
    count = "NO_OF_MARKERS" if kind == "MARKER" else "NO_OF_BODIES"
    title = (
        f"NO_OF_FRAMES\t41\nNO_OF_CAMERAS\t8\n{count}\t2\nFREQUENCY\t10\nDESCRIPTION\t--\n"
        f"TIME_STAMP\t2024-04-15, 10:39:38.777\t406646.66\n{kind}_NAMES\t{names}\n{header}"
    )
    return scaled(title, 1000, row.replace(",", "\t"))


def vicon(section, names, header, units, row):
    """Frames count from 1, and another section follows."""
    frames = [row.format(k=k, x=1000 * x, y=1000 * y, z=1000 * z) for k, (_, x, y, z) in enumerate(PATH, 1)]
    devices = "Devices\n1000\n,,Plate - Force,,\nFrame,Sub Frame,Fx,Fy,Fz\n,,N,N,N\n1,0,0,0,0\n"
    return "\n".join([devices, section, "10", names, f"Frame,Sub Frame,{header}", f",,{units}", *frames, "", devices])


TURN = "0,0,0,0.4,1,0,0,0,1,0,0,0,1"
TURN_HEADINGS = "\t".join(["Roll", "Pitch", "Yaw", "Residual", *(f"Rot[{k}]" for k in range(9))])
TWO_BODIES = {
    "qualisys markers": qualisys("MARKER", "other\tcf 1", "TRAJECTORY_TYPES\tMeasured\tMeasured", "5,5,5,{x},{y},{z}"),
    "qualisys markers, timed": qualisys("MARKER", "other\tcf 1", "", "{k},{t},5,5,5,{x},{y},{z}"),
    "qualisys markers, headed": qualisys(
        "MARKER",
        "other\tcf 1",
        "Frame\tTime\tother X\tother Y\tother Z\tcf 1 X\tcf 1 Y\tcf 1 Z",
        "{k},{t},5,5,5,{x},{y},{z}",
    ),
    "qualisys bodies": qualisys("BODY", "other\tcf 1", "", f"5,5,5,{TURN},,{{x}},{{y}},{{z}},{TURN},"),
    "qualisys bodies, headed": qualisys(
        "BODY",
        "other\tcf 1",
        f"Frame\tTime\tother X\tY\tZ\t{TURN_HEADINGS}\t\tcf 1 X\tY\tZ\t{TURN_HEADINGS}",
        f"{{k}},{{t}},5,5,5,{TURN},,{{x}},{{y}},{{z}},{TURN}",
    ),
    "qualisys bodies, headed once": qualisys(
        "BODY", "other\tcf 1", f"X\tY\tZ\t{TURN_HEADINGS}", f"5,5,5,{TURN},,{{x}},{{y}},{{z}},{TURN},"
    ),
    "trc": scaled(
        "PathFileType,4\nDataRate,NumFrames,Units\n10,41,cm\nFrame#,Time,other,,,cf 1\n,,X1,Y1,Z1,X2,Y2,Z2",
        100,
        "{k},{t},5,5,5,{x},{y},{z}",
    ),
    "vicon markers": vicon("Trajectories", ",,other,,,cf 1,,", "X,Y,Z,X,Y,Z", "mm," * 6, "{k},0,5,5,5,{x},{y},{z}"),
    "vicon objects": vicon(
        "Objects",
        ",,Global Angle other:other,,,,,,Global Angle cf 1:cf 1",
        "RX,RY,RZ,TX,TY,TZ," * 2,
        "rad,rad,rad,mm,mm,mm," * 2,
        "{k},0,0,0,0,5,5,5,0,0,0,{x},{y},{z}",
    ),
    "side by side": log("t,other x,other y,other z,cf 1 x,cf 1 y,cf 1 z", "{t},5,5,5,{x},{y},{z}"),
}


@pytest.mark.parametrize("name", TWO_BODIES)
def test_bodies_side_by_side_give_a_path_each(load, name):
    both, said = load(TWO_BODIES[name])
    assert rows(both, 1) == pytest.approx(PATH) and "holds 2 paths, with the ids other, cf 1" in said
    one, said = load(TWO_BODIES[name], 'id = "CF 1"')
    assert one.targets == both.targets[1:] and not said
    assert rows(load(TWO_BODIES[name], 'columns = { y = "-y" }')[0], 1) == pytest.approx(PATH * [1, 1, -1, 1])


def test_columns_pick_one_body_of_a_motion_capture_file(load):
    for name, columns in (
        ("qualisys bodies, headed once", '["row / 10", "18 (mm)", "19 (mm)", "20 (mm)"]'),
        ("trc", '[2, "X2 (cm)", "Y2 (cm)", "Z2 (cm)"]'),
    ):
        (only,) = load(TWO_BODIES[name], f"columns = {columns}")[0].targets
        assert np.array(only.waypoints) == pytest.approx(PATH)


def test_a_body_that_motion_capture_lost_is_bridged(load):
    lines = TWO_BODIES["qualisys markers, timed"].split("\n")
    lines[12] = "4\t0.4\t5\t5\t5\t0.000\t0.000\t0.000"
    lines[13] = "5\t0.5\t5\t5\t5\tNULL\tNULL\tNULL"
    scenario, _ = load("\n".join(lines))
    assert rows(scenario, 1) == pytest.approx(np.delete(PATH, [4, 5], axis=0)) and len(rows(scenario)) == len(PATH)


@pytest.mark.parametrize(("z_up", "seconds"), [(False, None), (True, None), (False, 2)])
def test_kitti_poses(load, tmp_path, z_up, seconds):
    forward = PATH[:, [0, 1, 2, 3]] * [1, 4, 1, 1]
    moves = forward[:, 1:] - forward[0, 1:]
    moves = moves * [1, 1, 0.25] if z_up else np.column_stack([-moves[:, 1], -moves[:, 2] / 4, moves[:, 0]])
    if seconds:
        (tmp_path / "times.txt").write_text("".join(f"{seconds * t:e}\n" for t in T))
    scenario, said = load("".join(f"1 0 0 {x:e} 0 1 0 {y:e} 0 0 1 {z:e}\n" for x, y, z in moves))
    expected = np.column_stack([(seconds or 1) * T, T, 0.2 * np.sin(T), 1 + 0.025 * T])
    assert rows(scenario) == pytest.approx(expected, abs=1e-6) and "KITTI" in said


# At 45 degrees on WGS 84, a degree of latitude is 111,131.78 m long, and one of longitude 78,846.84 m.
LOCAL = PATH - [0, *PATH[0, 1:3], 0]
FIXES = [(t, 45 + y / 111_131.78, 7 + x / 78_846.84, z) for t, x, y, z in LOCAL]


def fixes(header, row, sea=0.0):
    lines = [
        row.format(t=t, lat=lat, lon=lon, z=z + sea, e7=(round(lat * 1e7), round(lon * 1e7)))
        for t, lat, lon, z in FIXES
    ]
    return "\n".join([header, *lines])


GPX = fixes(
    '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    '<metadata><time>2020-01-01T00:00:00Z</time></metadata><wpt lat="3" lon="4"/><trk><trkseg>',
    '<trkpt lat="{lat}" lon="{lon}"><ele>{z}</ele><time>2024-05-31T14:00:0{t}Z</time></trkpt>',
    sea=408,
) + ("</trkseg></trk></gpx>")
ON_EARTH = {
    "degrees": (fixes("time,latitude,longitude,alt", "{t},{lat},{lon},{z}"), "", "latitude 45, longitude 7"),
    "above the sea": (fixes("t,GPS lng,GPS lat,elevation", "{t},{lon},{lat},{z}", 408), "", "lowered by 408 m"),
    "dates": (fixes("time;lat;lon;z", "2024-05-31 16:00:0{t}+02:00;{lat};{lon};{z}"), "", "starts at 1717164000 s"),
    "listed": (fixes("time,lat,lon,z", "{t},{lat},{lon},{z}"), "columns = [1, 2, 3, 4]", "in degrees"),
    "no fix": (fixes("t,lat,lon,z\n-1,0,0,0", "{t},{lat},{lon},{z}"), "", "dropped row 2: all zeros"),
    "gpx": (GPX, "", "in degrees"),
    "utm": (
        "t,x,y,z\n" + "".join(f"{t},{x + 5e5},{y + 4e6},{z}\n" for t, x, y, z in LOCAL),
        "",
        "x = 500000, y = 4000000",
    ),
    "a site's grid": ("t,x,y,z\n" + "".join(f"{t},{x + 5e3},{y},{z}\n" for t, x, y, z in LOCAL), "", "map grid"),
    "northing first": (
        "t,Northing,Easting,Elevation\n" + "".join(f"{t},{y + 4e6},{x + 5e5},{z + 90}\n" for t, x, y, z in LOCAL),
        "",
        "map grid",
    ),
}


@pytest.mark.parametrize("name", ON_EARTH)
def test_places_on_earth_become_metres_from_the_first_row(load, name):
    text, keys, note = ON_EARTH[name]
    scenario, said = load(text, keys)
    assert rows(scenario) == pytest.approx(LOCAL, abs=1e-5) and note in said


def test_columns_settle_degrees_and_heights(load):
    bare = fixes("", "{t},{lat},{lon},{z}")
    assert "(deg)" in load(bare)[1]
    assert rows(load(bare, 'columns = [1, "3 (deg)", "2 (deg)", 4]')[0]) == pytest.approx(LOCAL, abs=1e-5)
    high = fixes("t,lat,lon,alt", "{t},{lat},{lon},{z}", 30)
    assert rows(load(high, 'columns = { z = "z + 0" }')[0])[:, 3] == pytest.approx(LOCAL[:, 3] + 30)
    mavlink = fixes("t,lat,lon,alt", "{t},{e7[0]},{e7[1]},408000")
    with pytest.raises(flockopt.ScenarioError, match="not on Earth"):
        load(mavlink)
    scaled_down = 'columns = [1, "lon (deg) * 1e-7", "lat (deg) * 1e-7"]'
    assert rows(load(mavlink, scaled_down)[0]) == pytest.approx(LOCAL[:, :3], abs=0.01)


def test_recordings_of_one_site_share_an_origin(load, tmp_path):
    (tmp_path / "near.csv").write_text(f"t,lat,lon,alt\n0,{45 + 30 / 111_131.78},7,411\n")
    (tmp_path / "far.csv").write_text("t,lat,lon,alt\n0,-45,-173,5\n")
    more = '[[targets]]\nwaypoints = "near.csv"\n[[targets]]\nwaypoints = "far.csv"'
    scenario, _ = load(ON_EARTH["above the sea"][0], more)
    assert np.array([rows(scenario, k)[0] for k in (1, 2)]) == pytest.approx(
        np.array([[0, 0, 30, 3], [0, 0, 0, 5]]), abs=1e-4
    )


def test_drones_can_start_on_their_own_paths(load):
    scenario, _ = load(SEVERAL, '[drones]\nstart = "targets"')
    assert scenario.drones.start == ((0, 0, 1), (1, 0, 1))
    assert flockopt.fly(scenario, physics="fast")["max_slot_error"].max() < 0.05
    assert load(SEVERAL, start="targets")[0] == scenario
    under_way = [{"waypoints": [[-1, 0, 0], [1, 1, 0]]}, {"waypoints": [[0, 3, 3]]}]
    assert flockopt.Scenario(task="track", targets=under_way, drones={"start": "targets", "count": 1}).drones.start == (
        (0.5, 0),
    )
    with pytest.raises(flockopt.ScenarioError, match="a target for each of the 3 drones"):
        load(SEVERAL, '[drones]\nstart = "targets"\ncount = 3')
    with pytest.raises(flockopt.ScenarioError, match="needs targets with waypoints"):
        flockopt.load_scenario("open", start="targets")


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("t,x,y,z\n0,0,0,0\n0.01,0.6,0.4,1\n2,0.8,0.4,1\n4,1,0.4,1\n", "", "row 2: is a jump in the recording.*remove"),
        ("t,x,y\n0,0,0\n1,0,0\n1.01,5,0\n1.02,0,0.1\n2,0,0.1\n3,0,0.1\n", "", "row 4: is a jump"),
        ("t,x,y\n0,0,0\n1,250,0\n2,500,0\n", "", "not in seconds and metres"),
        ("t,x,y\n0,0,0\n1,0,0\n1,1,0\n", "", "row 4: time 1 is repeated at another place"),
        ("t,x,y\n04/03/2026 10:00:00,0,0\n04/03/2026 10:00:01,1,0\n", "", "row 2: t is '04/03.*such as 2024-05-31T"),
        (SEVERAL + "Total,2,1,4,6", "", "row 6: is a spreadsheet's total"),
        (SEVERAL, "id = 3", "no rows with the id 3; its ids are 1, 2"),
        (SEVERAL, '[bounds]\nsize = [1, 1]\nwaypoints = "log.csv"', "bounds: .*holds several paths"),
        (GPX[:-9], "", "row 43: is not valid XML"),
        ("<!DOCTYPE gpx [<!ENTITY a 'b'>]><gpx></gpx>", "", "declares an XML entity"),
        (TWO_BODIES["vicon markers"].replace("\n10\n", "\n0\n"), "", "row 9: the frame rate is '0'"),
        (TWO_BODIES["qualisys markers"].replace("cf 1", "a\tb"), "", "row 7: names 3 bodies"),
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


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_signs_in_units_survive_the_code_page(tmp_path, encoding):
    (tmp_path / "log.csv").write_bytes("t (\u00b5s),lat (\u00b0),lon (\u00b0)\n0,45,7\n2000000,45,7\n".encode(encoding))
    with warnings.catch_warnings(action="ignore"):
        scenario = flockopt.Scenario(task="track", targets=[{"waypoints": tmp_path / "log.csv"}])
    assert rows(scenario).tolist() == [[0, 0, 0], [2, 0, 0]]
