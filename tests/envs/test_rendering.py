import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import trimesh
from scipy import ndimage
from support import hold, scenario

import flockopt
from flockopt.envs.rendering.cutting import cap, clip, connected_parts
from flockopt.envs.rendering.raster import Canvas, Lens

WATCH = """
import functools, time, flockopt
from flockopt.envs.rendering.viewer import Viewer
Viewer.__init__ = functools.partialmethod(Viewer.__init__, size=(160, 120))  # so that drawing does not set the pace
flockopt.fly("open", "barrier", num_drones=2, duration=0.1)  # an open window keeps a core busy while kernels load
env = flockopt.make_env("open", render_mode="human", num_drones=2)
policy, (obs, _) = flockopt.make_controller("barrier", env), env.reset(seed=0)
env.step(policy(obs))
began = time.monotonic()
obs, _ = env.reset(seed=0)  # restarts the clock, so that no slow first step is left to catch up on
for _ in range(96):
    obs, *_ = env.step(policy(obs))
assert time.monotonic() - began > 1.7, "faster than real time"
assert env.render() is None
try:
    flockopt.make_env("open", render_mode="human").reset()
except flockopt.UnavailableError as error:
    print(error)
env.reset()
env.close()
"""
LATE = """
import signal, subprocess, threading, time, flockopt, numpy as np
signal.alarm(580)
from PIL import ImageGrab
def press(key):
    subprocess.run(["xdotool", "mousemove", "300", "300", "key", key], check=True)
def pixels(name):
    time.sleep(1.0)
    np.save(name, np.array(ImageGrab.grab().convert("RGB")))
# PyBullet's engine connects before the window does. The team leaves its start far behind, and hits a pillar.
keys = {"task": "track", "drones": {"start": [[0, 0, 1], [0, 0.5, 1]], "max_speed": 2}, "duration": 20}
targets = [{"waypoints": [[0, 0, 0, 1], [20, 30, 0, 1]]}]
pillar = {"shape": "cylinder", "center": [10, 0], "radius": 0.2}
env = flockopt.make_env(flockopt.Scenario(**keys, targets=targets, obstacles=[pillar]), render_mode="human")
env.metadata["render_fps"] = 480
env.reset(seed=0)
ahead = np.tile([1.0, 0, 0], (2, 1))
for _ in range(220):
    env.step(ahead)
def look_while_paused():
    press("space")
    while env.unwrapped._viewer._window._paused is False:  # a slow display takes seconds to pass a key on
        time.sleep(0.05)
    counts.append(len(frames))
    pixels("late")
    counts.append(len(frames))
    press("space")
counts, frames, user = [], [], threading.Thread(target=look_while_paused, daemon=True)
user.start()
while user.is_alive():
    frames.append(env.render())
assert counts[0] == counts[1], "it did not pause"
while not env.step(ahead)[2]:
    pass
pixels("contact")
env.close()
"""
MARKED = """
import ctypes
from flockopt.envs.rendering.display import require_display
x11 = ctypes.CDLL("libX11.so.6")
x11.XOpenDisplay.restype = ctypes.c_void_p
def atom(only_if_it_exists):
    connection = ctypes.c_void_p(x11.XOpenDisplay(None))
    found = connection and x11.XInternAtom(connection, b"mark", only_if_it_exists)
    return found and not x11.XCloseDisplay(connection)
require_display()
assert atom(False) and atom(True)
"""
XVFB = pytest.mark.skipif(not all(map(shutil.which, ("xvfb-run", "xauth", "xdotool"))), reason="needs Xvfb and xdotool")


def on_a_screen(program, folder):
    command = ["xvfb-run", "-a", "-s", "-screen 0 1024x768x24", sys.executable, "-P", "-c", program]
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=600, env=os.environ | {"LP_NUM_THREADS": "1"}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def blue_pixels(frame):
    red, _, blue = np.moveaxis(frame.astype(int), 2, 0)
    return (blue > 2 * red) & (blue > 100)


def orange_pixels(frame):
    red, green, blue = np.moveaxis(frame.astype(int), 2, 0)
    return (red > green + 40) & (green > blue + 40)


def contact_pixels(frame):
    red, green, blue = np.moveaxis(frame.astype(int), 2, 0)
    return (red > green + 70) & (blue > green + 50)


def test_frames_show_the_drones_and_targets_and_follow_the_flight():
    env = flockopt.make_env("open", physics="fast", render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    hold(env, [0.5, 0, 0], 24)
    red, green, blue = np.moveaxis(first.astype(int), 2, 0)
    assert (first.shape, first.dtype) == ((480, 640, 3), np.uint8)
    assert np.sum((red > 2 * green) & (red > 100)) > 100
    assert np.sum((blue > 2 * red) & (blue > 100)) > 100
    assert np.mean(first != env.render()) > 0.01


def test_a_team_that_scatters_stays_in_the_picture():
    env = flockopt.make_env(scenario([[0, 0], [0.5, 0]]), physics="fast", render_mode="rgb_array")
    env.reset(seed=0)
    env.render()
    hold(env, [[-1, 0, 0], [1, 0, 0]], 200)
    frame = env.render()
    assert 0 < np.flatnonzero(blue_pixels(frame).any(axis=0))[0] < 100  # drone 0, where its trail ends
    assert 540 < np.flatnonzero(orange_pixels(frame).any(axis=0))[-1] < 639  # drone 1


@pytest.mark.parametrize("radius", [0.15, 0.3])
def test_a_map_is_framed_whole_and_drones_and_contacts_have_their_size(radius):
    walls = [
        {"shape": "box", "center": [x, y], "size": [6, 0.1] if y else [0.1, 6]}
        for x, y in ((3, 0), (-3, 0), (0, 3), (0, -3))
    ]
    room = scenario([[2, 0]], [[-2, 1]], obstacles=walls, drones={"radius": radius})
    env = flockopt.make_env(room, physics="fast", render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render()
    assert min(edge.min() for edge in (frame[0], frame[-1], frame[:, 0], frame[:, -1])) > 230
    wall = np.flatnonzero(frame[240].max(axis=1) < 150)
    metre = (wall[-1] - wall[0]) / 6.1
    two_rotors = 1.6 * radius * metre
    assert blue_pixels(frame[:, 320:]).sum(axis=1).max() == pytest.approx(two_rotors, rel=0.2)
    assert not contact_pixels(frame).any()
    assert hold(env, [1, 0, 0], 200)[1]["collisions"]
    marked = np.flatnonzero(contact_pixels(env.render()[100:]).any(axis=0))
    assert marked.mean() == pytest.approx(320 + (2.95 - radius) * metre, abs=5)


def first_frame(source, **keys):
    env = flockopt.make_env(source, physics="fast", render_mode="rgb_array", **keys)
    env.reset(seed=0)
    return env.render()


def test_drones_have_their_own_sizes_and_their_noses_point_along_their_yaw():
    wall = {"shape": "box", "center": [0, 2], "size": [4, 0.1]}
    drones = {"radius": [0.25, 0.5], "action": "velocity-yaw"}
    source = scenario([[-1, 0], [1, 0]], [[-1, 1.3], [1, 1.3]], drones=drones, obstacles=[wall])
    env = flockopt.make_env(source, physics="fast", render_mode="rgb_array")
    env.reset(seed=0)

    def nose():
        frame = env.render()[240:, 320:]
        rotors, dark = (np.argwhere(pixels) for pixels in (orange_pixels(frame), frame.max(axis=2) < 70))
        down, right = dark.mean(axis=0) - rotors.mean(axis=0)
        return np.array([right, -down])

    frame = env.render()[240:]
    assert orange_pixels(frame).sum(axis=1).max() / blue_pixels(frame).sum(axis=1).max() == pytest.approx(2, rel=0.15)
    east = nose()
    hold(env, [0, 0, 0, 0.5], 48)
    yaw = 2 * np.arctan2(*env.unwrapped.state.orientation[1, 2:])
    assert yaw > 1 and np.arctan2(*(nose() - east)[::-1]) == pytest.approx((np.pi + yaw) / 2, abs=0.4)


def test_a_roof_is_cut_away_and_what_stands_under_it_shows(tmp_path):
    parts = [[[-3, -3, 1.5], [3, 3, 1.6]], [[-1, -1, 0], [1, 1, 0.5]], [[2, -3, 0], [2.5, 3, 1.5]]]
    hut = trimesh.util.concatenate([trimesh.creation.box(bounds=part) for part in parts])
    hut.export(tmp_path / "hut.stl")
    trimesh.PointCloud(trimesh.sample.sample_surface(hut, 30_000, seed=0)[0]).export(tmp_path / "hut.ply")
    for name in ("hut.stl", "hut.ply"):
        source = scenario([[-2, -2]], [[-2, 2]], drones={"planar": False}, obstacles=[{"file": tmp_path / name}])
        assert 0.6 < np.mean(first_frame(source).min(axis=2) > 245) < 0.9


def area(triangles):
    return np.linalg.norm(np.cross(*np.diff(triangles, axis=1).swapaxes(0, 1)), axis=1).sum() / 2


def test_a_cut_solid_is_closed_and_a_sheet_or_a_room_is_only_outlined():
    def capped(mesh, open_at=()):
        corners = mesh.triangles.reshape(-1, 3)
        cut = clip(mesh.triangles, mesh.triangles[..., 2] - 0.25)
        part = connected_parts(corners, np.arange(len(corners)).reshape(-1, 3))[cut.edge_source]
        return area(cut.triangles), area(cap(cut.edges, part, np.reshape(open_at, (-1, 3)), 0.01))

    assert capped(trimesh.creation.annulus(1, 2, 1, sections=200))[1] == pytest.approx(3 * np.pi, rel=1e-3)
    box = trimesh.creation.box((2, 3, 1))
    assert capped(box) == pytest.approx((6 + 10 * 0.75, 6))
    assert capped(box, [0.3, 0.2, 0])[1] == pytest.approx(10 * 0.01)
    box.update_faces(box.face_normals[:, 0] < 0.5)
    assert capped(box)[1] == pytest.approx(7 * 0.01)


def test_the_nearer_triangle_is_painted_and_one_that_reaches_behind_the_eye_is_cut():
    canvas = Canvas.blank(Lens(np.zeros(3), np.eye(3), 50.0, np.array([100, 100])))
    square = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    canvas.paint(np.dstack([square, np.full((2, 3), 2.0)]), (1, 0, 0))
    canvas.paint(np.dstack([4 * square, np.full((2, 3), 5.0)]), (0, 1, 0))
    canvas.paint(np.array([[(-1e3, -1.0, -1), (1e3, -1.0, -1), (0, -1.0, 1e4)]]), (0, 0, 1))
    counts = [np.all(canvas.image == 255 * color, axis=2).sum() for color in np.eye(3)]
    assert counts == [25**2, 40**2 - 25**2, 50 * 100]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
@pytest.mark.parametrize("display", ["", ":4321"])
def test_human_mode_without_a_display_raises(display, monkeypatch):
    monkeypatch.setenv("DISPLAY", display)
    with pytest.raises(flockopt.UnavailableError, match="display"):
        flockopt.make_env("lab", render_mode="human")


@XVFB
def test_looking_for_a_display_does_not_reset_its_server(tmp_path):
    """A reset forgets the names that clients have registered, and would end a PyBullet that connects just then."""
    on_a_screen(MARKED, tmp_path)


@XVFB
def test_the_gui_is_paced_and_only_one_opens(tmp_path):
    printed = on_a_screen(WATCH, tmp_path)
    assert printed.startswith("PyBullet allows one GUI in a process")
    assert printed.count("\n") == 1


@XVFB
def test_the_gui_follows_the_team_pauses_and_marks_a_contact(tmp_path):
    on_a_screen(LATE, tmp_path)
    late, contact = (np.load(tmp_path / f"{name}.npy")[200:568, 312:712] for name in ("late", "contact"))
    assert blue_pixels(late).sum() > 200
    assert contact_pixels(contact).sum() > 200 > contact_pixels(late).sum()


def test_the_view_of_a_drone_hides_no_corner_of_a_map():
    people = [{"waypoints": [[0, x, y, 1]], "radius": 0.25} for x in (-5, 5) for y in (-5, 5)]
    source = flockopt.Scenario(task="watch", duration=1, targets=people, drones={"start": [[0, 0, 1]]}, camera={})
    env = flockopt.make_env(source, physics="fast", render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render().astype(int)
    assert ndimage.label(ndimage.binary_opening(frame[..., 0] > frame[..., 1] + 35, iterations=2))[1] == 4


def test_the_view_of_a_drone_shows_what_its_camera_does():
    """The segmentation image is cast by rays, apart from the drawing."""
    person = {"waypoints": [[0, 1.5, 0.6, 1]], "radius": 0.25}
    hidden = {"waypoints": [[0, 2.5, -1, 1]], "radius": 0.25}
    wall = {"shape": "box", "size": [0.2, 1.2, 3], "center": [1.5, -0.7, 1.5]}
    keys = {"task": "watch", "duration": 1, "targets": [person, hidden], "obstacles": [wall]}
    camera = {"images": ["segmentation"], "pitch": 10}
    source = flockopt.Scenario(**keys, drones={"start": [[0, 0, 1]]}, camera=camera)
    env = flockopt.make_env(source, physics="fast", render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(12):
        obs = env.step(np.array([[0, 0.5, 0, 0.2]]))[0]
    inset = env.render()[-151:-7, -199:-7].astype(int)[1::3, 1::3]
    is_red, is_target = inset[..., 0] > inset[..., 1] + 35, obs["segmentation"][0] >= 4
    assert (is_red & is_target).sum() > 0.75 * (is_red | is_target).sum() > 200
