"""Distributed model predictive control."""
