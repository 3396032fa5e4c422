"""Finding a controller by name, and putting it together with a planner, a filter and threads."""
