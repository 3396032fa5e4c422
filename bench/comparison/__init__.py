"""Many flights: planning and running a benchmark, its statistics and its report."""
