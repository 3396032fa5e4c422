"""Coordination: right of way by priority inheritance, and spreading traffic over doors."""
