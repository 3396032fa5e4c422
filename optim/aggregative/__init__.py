"""Aggregative problems, in which each agent's cost depends on its own variable and on a sum over the team."""
