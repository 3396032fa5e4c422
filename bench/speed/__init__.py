"""Timing the engines and controllers beside other simulators."""
