"""Finding out whether a window can open. PyBullet ends the process when it cannot."""

import ctypes
import os
import sys
from functools import cache

from flockopt.errors import UnavailableError

_KEPT_OPEN: dict[str, ctypes.c_void_p] = {}
"""A connection to each display. A server whose last client leaves resets, and meanwhile turns PyBullet away."""


@cache
def _x_server_answers(display: str) -> bool:
    try:
        x11 = ctypes.CDLL("libX11.so.6")
        ctypes.CDLL("libGL.so.1")
    except OSError:
        return False
    x11.XOpenDisplay.restype = ctypes.c_void_p
    connection = ctypes.c_void_p(x11.XOpenDisplay(display.encode()))
    if not connection:
        return False
    has_glx = x11.XQueryExtension(connection, b"GLX", *(ctypes.byref(ctypes.c_int()) for _ in range(3)))
    if _KEPT_OPEN.setdefault(display, connection) is not connection:
        x11.XCloseDisplay(connection)
    return bool(has_glx)


def has_display() -> bool:
    if sys.platform in ("win32", "darwin"):
        return True
    return bool(display := os.environ.get("DISPLAY")) and _x_server_answers(str(display))


def require_display() -> None:
    _x_server_answers.cache_clear()
    if not has_display():
        raise UnavailableError(
            f"the GUI needs a display with OpenGL, and none answers (DISPLAY={os.environ.get('DISPLAY', '')!r}). "
            'Use render_mode="rgb_array" or --video, or run under xvfb-run'
        )
