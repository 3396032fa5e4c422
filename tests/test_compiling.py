"""Each compiler gives what the same function gives in plain Python, and the right one is chosen."""

import copy
import itertools
import os
import pickle
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from flockopt import InputError
from flockopt.compiling.choice import choose
from flockopt.kernel import by_address, inlined, kernel, subroutine


@by_address
class Inner(NamedTuple):
    on: bool
    gain: float
    corner: tuple


@by_address
class Outer(NamedTuple):
    count: int
    inner: Inner
    cube: np.ndarray
    flags: np.ndarray


@inlined
def shifted(row, at=1):
    return row[at] - row[-1]


@subroutine
def folded(outer, i):
    plane, total = outer.cube[i], 0.0
    for j in range(len(plane)):
        total += shifted(plane[j]) * shifted(outer.cube[i, j], 2) + outer.cube[i, j, -1] ** 2 + plane[j].size
    return total * outer.inner.gain if outer.flags[i] else outer.inner.corner[i % 3]


def mixed(outer, out):
    for i in range(outer.count):
        out[i, 0], out[i, -1] = folded(outer, i), min(i, 1.5, outer.cube[i, 0, 0]) + max(-i // 2, int(-2.5 * i))
        outer.flags[i] = outer.inner.on and i % 2 == 0


@pytest.mark.parametrize("view", [lambda a: a, lambda a: a[::-1, ::2], np.asfortranarray], ids=["C", "strided", "F"])
def test_indexing_arithmetic_and_records(view):
    cube, results = view(np.random.default_rng(0).normal(size=(4, 6, 5))), []
    for function in (mixed, kernel(mixed)):
        outer = Outer(4, Inner(True, 0.5, (1.0, 2.0, 3.0)), cube, np.array([True, False, True, True]))
        function(outer, out := np.zeros((4, 3), np.float32))
        results.append(np.column_stack([out, outer.flags]))
    assert np.array_equal(*results)


def visit(start, stop, step, out):
    count = 0
    for k in range(start, stop, step):
        out[count] = k
        count += 1
    return count


def test_a_compiled_loop_visits_what_range_does():
    compiled, out = kernel(visit), np.zeros(9, int)
    for bounds in itertools.product(range(-4, 5), range(-4, 5), (-3, -2, -1, 1, 2, 3)):
        assert out[: compiled(*bounds, out)].tolist() == list(range(*bounds))


def corner(held: Inner, scale=1):
    return scale * held.corner[0][-1, 1] + held.gain


def test_one_kernel_tells_types_of_numbers_and_layouts_of_arrays_apart():
    """Code for the wrong type would read these as other numbers."""
    table = np.arange(12.0).reshape(3, 4) - 20
    arrays = [table, table.astype("f4"), table.astype("i8"), table.astype("i4"), table.T, table[:, 1::2]]
    cases = [Inner(True, 3, (table,)), *(Inner(True, 0.5, (array,)) for array in arrays)]
    compiled = kernel(corner)
    for held in cases + cases:
        assert compiled(held, 2) == corner(held, 2)
    assert compiled(cases[0]) == corner(cases[0])
    assert compiled(cases[0], scale=3) == corner(cases[0], 3)
    assert compiled(cases[0], np.float32(0.5)) == corner(cases[0], 0.5)


def test_a_changed_or_copied_record_does_not_keep_the_type_of_the_first():
    table = np.arange(12.0).reshape(3, 4)
    compiled, first = kernel(corner), Inner(True, 0.5, (table,))
    assert compiled(first, 2) == 18.5
    assert compiled(first._replace(corner=(table.astype("i8"),)), 2) == 18.5
    for copied in (copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert type(copied) is Inner and not getattr(copied, "__dict__", None)
        assert compiled(copied, 2) == 18.5


@pytest.mark.parametrize(
    ("version", "requested", "jit_disabled", "chosen"),
    [
        ("0.61.0", "", False, "custom"),
        ("0.68.1", "", False, "custom"),
        ("0.60.0", "", False, "stock"),
        ("0.99.0", "", False, "stock"),
        ("1.0.0", "", False, "stock"),
        ("0.68.0rc1", "", False, "stock"),
        ("0.68.1", "stock", False, "stock"),
        ("0.99.0", "custom", False, "custom"),
        ("0.68.1", "custom", True, "python"),
    ],
)
def test_the_custom_compiler_is_for_tested_versions_alone(version, requested, jit_disabled, chosen):
    assert choose(version, requested, jit_disabled) == chosen


def test_a_mistyped_compiler_is_refused():
    with pytest.raises(InputError, match=r"FLOCKOPT_COMPILER: unknown compiler 'stok'\. Did you mean 'stock'"):
        choose("0.68.1", "stok", False)


AWKWARD = """
import sys
from typing import NamedTuple
import numpy as np
from flockopt.kernel import COMPILER, by_address, inlined, kernel, uniform

INNER = np.dtype([("size", "f8")])
RECORD = np.dtype([("shape", "i8"), ("point", "f8", 3), ("inner", INNER)])

@by_address
class State(NamedTuple):
    zero: float
    records: np.ndarray

@inlined
def mark(record, zero):
    record.shape += 2
    record.point[1] = 1.0 / zero
    record.inner.size = uniform(7, -40000, 1, 2)

@kernel
def run(state, at):
    mark(state.records[at], state.zero)

records = np.zeros(2, RECORD)
run(State(0.0, records), int(sys.argv[1]))
print(COMPILER, "flockopt.compiling.pipeline" in sys.modules)
print(records["shape"].tolist(), records["point"][1, 1], records["inner"]["size"][1])
"""


def run_awkward(folder, index, prelude="pass", **variables):
    (folder / "awkward.py").write_text(AWKWARD)
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "FLOCKOPT_"))}
    command = [sys.executable, "-W", "error", "-c", f"{prelude}; import awkward", str(index)]
    return subprocess.run(command, cwd=folder, env=environment | variables, capture_output=True, text=True)


def test_records_infinities_and_hashes_are_the_same_under_each_compiler(tmp_path):
    runs = {
        "custom True": run_awkward(tmp_path, 1, FLOCKOPT_COMPILER="custom"),
        "stock False": run_awkward(tmp_path, 1, "import numba; numba.__version__ = '0.99.0'"),
        "python False": run_awkward(tmp_path, 1, NUMBA_DISABLE_JIT="1"),
    }
    for compiler, done in runs.items():
        assert done.stdout.splitlines() == [compiler, f"[0, 2] inf {uniform_reference(7, -40000, 1, 2)}"], done.stderr
    # The cache now holds unchecked code, which must not be used.
    checked = run_awkward(tmp_path, 2, FLOCKOPT_COMPILER="custom", NUMBA_BOUNDSCHECK="1")
    assert checked.returncode == 1 and "index 2 is out of bounds at awkward.py" in checked.stdout


def test_a_damaged_cache_is_compiled_again_and_a_sound_one_is_kept(tmp_path):
    def stamps_after_a_run():
        done = run_awkward(tmp_path, 1, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert "[0, 2] inf" in done.stdout, done.stderr
        return {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.nb[ic]")}

    for file in (first := stamps_after_a_run()):
        os.truncate(file, file.stat().st_size // 2)
    assert len(first) == 2 and stamps_after_a_run() == stamps_after_a_run() != first


def uniform_reference(*values):
    """SplitMix64 on Python's own integers."""
    z = 0
    for value in values:
        z = (z + value + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        z ^= z >> 31
    return ((z >> 11) + 0.5) / 2**53
