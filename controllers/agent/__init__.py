"""A controller for one drone, which reads its own row and talks in packets of bytes. docs/agents.md is its manual."""
