"""Headless Chromium with no network, driven through its DevTools protocol."""

import base64
import contextlib
import io
import json
import os
import shutil
import signal
import subprocess

import numpy as np
from PIL import Image
from support import wait_for
from websockets.sync.client import connect

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--no-first-run", "--disable-quic", "--disable-sync", "--disable-component-update"),
    *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"),
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--remote-debugging-port=0"),
    *("--disable-gpu-compositing", "--no-startup-window"),
]
# Left alone, a page redraws without end, and in software that starves the browser's own answers on a busy machine.
FRAMES_ON_REQUEST = """
const waiting = new Map();
let last = 0;
window.requestAnimationFrame = callback => (waiting.set(++last, callback), last);
window.cancelAnimationFrame = id => waiting.delete(id);
window.drawFrame = () => [...waiting].forEach(([id, callback]) => waiting.delete(id) && callback(performance.now()));
"""


class Tab:
    def __init__(self, socket):
        self._socket = socket
        self._session = {}
        self._calls = 0
        self.events = []
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)

    def call(self, method, **params):
        self._calls += 1
        self._socket.send(json.dumps({"id": self._calls, "method": method, "params": params, **self._session}))
        while (message := json.loads(self._socket.recv(timeout=300))).get("id") != self._calls:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def click(self, x, y):
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def pixels(self):
        self.evaluate("drawFrame()")
        data = base64.b64decode(self.call("Page.captureScreenshot")["data"])
        return np.array(Image.open(io.BytesIO(data)).convert("RGB"))


@contextlib.contextmanager
def opened(page, profile, width=640, height=480):
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []  # it does not start otherwise
    command = [CHROMIUM, *FLAGS, *as_root, f"--user-data-dir={profile}"]
    browser = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        address = profile / "DevToolsActivePort"
        wait_for(lambda: address.exists() and len(address.read_text().split()) == 2)
        with connect(
            "ws://127.0.0.1:{}{}".format(*address.read_text().split()),
            max_size=None,
            proxy=None,
            ping_interval=None,
            open_timeout=120,
        ) as socket:
            tab = Tab(socket)
            for domain in ("Network", "Runtime", "Page"):
                tab.call(f"{domain}.enable")
            tab.call(
                "Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False
            )
            tab.call("Page.addScriptToEvaluateOnNewDocument", source=FRAMES_ON_REQUEST)
            tab.call("Page.navigate", url=page.as_uri())
            yield tab
    finally:
        os.killpg(browser.pid, signal.SIGKILL)
        browser.wait()
