"""Plots, videos, pages and notebooks of a flight."""

import dataclasses
import sys

import browser
import nbformat
import numpy as np
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient
from PIL import Image, ImageSequence
from support import ROOT, scenario, wait_for

import flockopt
from flockopt import bench
from flockopt.bench.flights.flight import Flight
from flockopt.envs.physics.client import pybullet
from flockopt.envs.rendering.layers import Insight, Moment, caption, chosen_layers, dots, overlay

pytestmark = pytest.mark.usefixtures("no_layout")
WALL = {"shape": "box", "center": [1.5, 0], "size": [0.2, 2]}


@pytest.fixture(scope="module")
def round_a_wall():
    return flockopt.fly(scenario([[0, 0]], [[3, 0]], obstacles=[WALL], duration=8), physics="fast")


@pytest.fixture(scope="module")
def marked():
    """Two drones hover. Drone 1 marks a circle, and the second target leaves half way."""
    rollout = flockopt.fly(scenario([[0, 0], [1, 0]], [[0, 1], [1, 1]], duration=0.25), physics="fast")
    marks = np.zeros((12, 3, 8))
    marks[:, 1] = flockopt.Mark.circle([0.5, 0, 1], 0.25, drone=1)
    present = np.ones((12, 2), bool)
    present[6:, 1] = False
    return dataclasses.replace(rollout, arrays=rollout.arrays | {"marks": marks, "target_present": present})


def drawn(rollout, step, layer):
    return overlay(Moment(rollout.scenario, rollout.state(step), rollout.insight(step), 0.01), {layer})[layer]


def test_the_route_and_the_map_are_recorded_as_the_wall_is_found(round_a_wall, tmp_path):
    round_a_wall.save(tmp_path / "r.npz")
    rollout = flockopt.Rollout.load(tmp_path / "r.npz")
    near = int(np.argmax(rollout["position"][:, 0, 0] > 1.0))
    assert len(drawn(rollout, 0, "map").segments) == 0  # the wall is 1.4 m away, and sensed from 1 m
    outline = drawn(rollout, -1, "map").segments.reshape(-1, 3)
    assert (outline[:, 0].min(), np.abs(outline[:, 1]).max()) == pytest.approx((1.4, 1.0), abs=0.03)
    route = drawn(rollout, near, "routes").segments
    assert route[0, 0] == pytest.approx(rollout["position"][near, 0])
    assert route[-1, 1, :2] == pytest.approx([3, 0], abs=0.05)
    assert 1.05 < np.nanmax(np.abs(rollout["route"][..., 1])) < 1.5  # round the wall's end


def test_marks_ranges_and_the_caption_have_their_true_sizes(marked):
    circle = drawn(marked, 0, "marks")
    assert np.linalg.norm(circle.segments - [0.5, 0, 1], axis=2) == pytest.approx(0.25)
    assert 255 * circle.colors[0] == pytest.approx([0xF0, 0x82, 0x14])
    ranges = drawn(marked, 0, "ranges").segments.reshape(2, -1, 3)
    assert np.linalg.norm(ranges - marked["position"][0, :, None], axis=2) == pytest.approx(1.0)
    assert caption(marked.state(-1), Insight()) == f"t = 0.2 s    slot error {1e3 * marked['slot_error'][-1]:.0f} mm"
    unknown = dataclasses.replace(marked.state(-1), optimal_position=np.full((2, 3), np.nan))
    assert caption(unknown, Insight(coverage=0.5)) == "t = 0.2 s    targets in sight 50%"


def test_layers_are_switched_by_name_and_one_with_nothing_to_show_says_so(marked):
    assert chosen_layers("slots, no-trails", marked.scenario, links=False) == {"slots", "marks", "numbers"}
    with pytest.raises(flockopt.InputError, match="Did you mean 'routes'"):
        marked.plot(["route"])
    with pytest.warns(UserWarning, match="the layer map stays empty"):
        marked.plot(["map"])


def test_a_video_takes_a_size_and_layers(round_a_wall, tmp_path):
    def last_frame(**options):
        short = dataclasses.replace(round_a_wall, arrays={k: a[-4:] if len(a) == 384 else a for k, a in arrays.items()})
        bench.save_video(short, tmp_path / "v.gif", **options)
        return np.array(Image.open(tmp_path / "v.gif").convert("RGB"), int)

    def yellow(frame):
        return int(((frame[..., 0] > 200) & (frame[..., 1] > 140) & (frame[..., 2] < 90)).sum())

    arrays = round_a_wall.arrays | {"mapped": np.array([[0, 9, 2, 1.5, 0, 1, 0.1, 1, 1]])}
    plain, mapped = last_frame(size=(400, 200)), last_frame(size=(400, 400), layers=["map"])
    assert (plain.shape, mapped.shape) == ((200, 400, 3), (400, 400, 3))
    assert yellow(plain) == 0 < 200 < yellow(mapped)
    for name, size in (("v.gif", (10, 10)), ("v.mp4", (401, 400)), ("v.gif", 720)):
        with pytest.raises(flockopt.InputError, match="width and"):
            bench.save_video(round_a_wall, tmp_path / name, size=size)


def test_a_plot_returns_its_figure_with_heights_in_3d_and_without_absent_targets(marked, tmp_path):
    def labels(figure):
        return [axes.get_ylabel() for axes in figure.axes]

    figure = bench.save_plot(marked, tmp_path / "p.png")
    assert labels(figure) == ["y (m)", "error (m)", "least clearance (m)"]
    assert [text.get_text() for text in figure.axes[0].texts] == ["0", "1"]
    dots = np.vstack([np.ma.filled(part.get_offsets(), np.nan) for part in figure.axes[0].collections]).tolist()
    assert [0, 1] in dots and [1, 1] not in dots
    climb = flockopt.fly(scenario([[0, 0, 1]], [[0, 0, 2]], drones={"planar": False}, duration=1), physics="fast")
    climb["slot_error"][:] = np.nan
    figure = climb.plot()
    assert labels(figure) == ["y (m)", "least clearance (m)", "height (m)"]
    assert figure.axes[2].collections[0].get_segments()[0][-1] == pytest.approx([1, climb["position"][-1, 0, 2]])


def test_scans_and_maps_are_recorded_on_the_surfaces_and_drawn_as_they_grow(tmp_path):
    source = scenario([[0, 0]], [[3, 0]], obstacles=[WALL], duration=6, drones={"range_sensor": "lidar"})
    flockopt.fly(source, physics="fast").save(tmp_path / "r.npz")
    rollout = flockopt.Rollout.load(tmp_path / "r.npz")
    early, late = (dots(rollout.insight(step), chosen_layers((), source, links=False)) for step in (30, -1))
    near_side, far_side = (np.median(own["scans"].points[own["scans"].points[:, 2] > 0.2, 0]) for own in (early, late))
    assert (near_side, far_side) == pytest.approx((1.4, 1.6), abs=0.02)
    assert 0 < len(early["map"].points) < len(late["map"].points)
    wall = late["map"].points[late["map"].points[:, 2] > 0.2]
    assert np.abs(wall[:, :2] - [1.5, 0]).max(axis=0) == pytest.approx([0.1, 1.0], abs=0.12)
    bench.save_html(rollout, tmp_path / "r.html")


def test_a_body_that_is_added_in_flight_is_replayed_where_it_was(tmp_path):
    def add_a_crate():
        if flight.steps == 2:
            client = {"physicsClientId": flight.env.pybullet_client}
            shape = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=[0.5, 0.2, 1], **client)
            pybullet.createMultiBody(0, shape, -1, [1, 0.5, 1], [0, 0, 0.5**0.5, 0.5**0.5], **client)

    flight = Flight(scenario([[0, 0]], duration=0.1), "direct", seed=0, physics="pybullet", safety=False, settings={})
    flight.run(add_a_crate)
    flight.rollout().save(tmp_path / "r.npz")
    rollout = flockopt.Rollout.load(tmp_path / "r.npz")
    corners = rollout.plot().axes[0].patches[0].get_path().get_extents().get_points()
    assert corners == pytest.approx(np.array([[0.8, 0], [1.2, 1]]), abs=0.01)
    bench.save_video(rollout, tmp_path / "v.gif")
    frames = np.array([frame.convert("RGB") for frame in ImageSequence.Iterator(Image.open(tmp_path / "v.gif"))], int)
    green = ((frames[..., 1] > frames[..., 0] + 12) & (frames[..., 1] > frames[..., 2] + 8)).sum(axis=(1, 2))
    assert green[0] < 100 and green[-1] > 2000


@pytest.mark.skipif(not browser.CHROMIUM, reason="needs Chromium")
def test_the_page_plays_offline_and_its_slider_moves_the_drone(round_a_wall, tmp_path):
    bench.save_html(round_a_wall, tmp_path / "r.html", layers="no-trails,no-numbers")
    slider = "document.querySelector('.mantine-Slider-root')"

    def drone_column(tab, share):
        """Each look clicks again, so it does not matter when the page begins to listen. A click also pauses."""
        tab.evaluate("document.querySelector('.mantine-Notification-closeButton')?.click()")  # about software WebGL
        tab.click(
            *tab.evaluate(f"(r => [r.x + {share} * r.width, r.y + r.height / 2])({slider}.getBoundingClientRect())")
        )
        red, green, blue = np.moveaxis(tab.pixels()[:-50].astype(int), 2, 0)
        columns = np.nonzero((blue > red + 60) & (blue > green + 20))[1]
        return np.median(columns) if len(columns) else np.nan

    with browser.opened(tmp_path / "r.html", tmp_path / "profile", 480, 320) as tab:
        wait_for(lambda: tab.evaluate(f"window.drawFrame?.(), !!{slider}"))
        wait_for(lambda: drone_column(tab, 0.95) > 300)
        wait_for(lambda: drone_column(tab, 0.05) < 180)
    requests = [event["params"]["request"]["url"] for event in tab.events if event["method"].endswith("WillBeSent")]
    assert {url.partition(":")[0] for url in requests} <= {"file", "data", "blob"}
    assert not [event for event in tab.events if event["method"] == "Runtime.exceptionThrown"]


def test_the_example_notebook_runs_and_shows_pictures_and_tables(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", as_version=4)
    kernel = KernelManager(ip="127.0.0.1")
    kernel.kernel_spec.argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    client = NotebookClient(notebook, km=kernel, timeout=900, startup_timeout=300)
    client.execute(cwd=tmp_path, cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.output_type == "stream"] == []
    flight, figure, results, frame, chart = (output.data for output in outputs)
    assert len(flight["text/plain"]) < 120 and "data:image/png" in flight["text/html"]
    assert "<td>Alone</td>" in results["text/html"] and "raised" not in results["text/html"]
    assert "image/png" in figure and "image/png" in chart and "Alone" in frame["text/plain"]
