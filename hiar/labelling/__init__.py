"""Spending labels well: what to label next, and which labels are probably wrong."""
