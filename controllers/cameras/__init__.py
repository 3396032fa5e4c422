"""Watching through forward cameras whose detections may carry no ids."""
