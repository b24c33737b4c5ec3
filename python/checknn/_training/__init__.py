"""Optimizers and distributed jobs."""
