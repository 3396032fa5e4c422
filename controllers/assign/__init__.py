"""The controllers of `assign`. docs/targets.md is their manual."""
