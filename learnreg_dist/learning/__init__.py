"""Learned prediction, on arrays in memory. Only `networks`, `trainer` and `lessons` import torch."""
