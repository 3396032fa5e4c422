"""The compiled inner loops of the algorithms."""
