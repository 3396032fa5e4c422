"""Local avoidance: pure pursuit of the route, and sampled velocity obstacles."""
