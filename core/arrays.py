"""Array aliases.

Internal: shared by flockopt's packages.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Observation = dict[str, Array]
