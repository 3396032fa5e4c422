"""The three ways to run a kernel: `custom`, `stock` and `python`. `choice` picks one for the process."""
