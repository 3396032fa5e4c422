"""The subcommands of `flockopt`, a file each."""
