"""How a drone moves and stops, as the optimizers, the planner, the filter and `dmpc` all model it."""
