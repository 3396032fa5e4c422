"""Every Python that the tests start runs this first. See `flockopt.processes`, which is too slow to import here."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
