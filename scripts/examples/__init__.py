"""Short programs to copy from. Run one with `python -m flockopt.scripts.examples.NAME`."""
