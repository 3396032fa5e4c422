"""The `flockopt` command, and short examples."""
