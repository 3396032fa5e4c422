"""People: tracking, prediction, and prioritized planning in space and time."""
