"""What the optimizers are compared with."""
