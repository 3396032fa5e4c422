"""The former home of these names, which now live in `_stopping`."""

from flockopt.controllers._stopping import default_margin, fence_corners, least_spacing, stopping_lag, top_speed

__all__ = ["default_margin", "fence_corners", "least_spacing", "stopping_lag", "top_speed"]
