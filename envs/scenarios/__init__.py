"""Scenarios: their schema, their files, and the layouts drawn from them."""
