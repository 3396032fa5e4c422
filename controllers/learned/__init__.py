"""Learned policies, and the features that they see."""
