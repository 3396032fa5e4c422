"""The planner: each drone's map, its routes, and right of way."""
