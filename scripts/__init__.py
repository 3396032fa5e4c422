"""The `flockopt` command, a file for each subcommand, and short examples."""
