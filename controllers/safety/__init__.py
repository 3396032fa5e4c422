"""The safety filter and its limits."""
