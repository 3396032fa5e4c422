"""Showing a flight, in the GUI or as images."""
