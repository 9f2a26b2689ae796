"""Rare-event risk in power grids, on a batched and differentiable AC power flow."""
