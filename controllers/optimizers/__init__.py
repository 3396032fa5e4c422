"""The distributed optimizers as controllers, a file for each paper."""
