"""The global route: A* through the map, and following what it finds."""
