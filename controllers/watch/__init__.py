"""The controllers of `watch`. docs/targets.md is their manual."""
