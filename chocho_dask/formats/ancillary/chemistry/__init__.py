"""Readers of a chemistry model's output."""
