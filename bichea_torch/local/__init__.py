"""Batched single-level solvers, which know nothing of leaders and followers."""
