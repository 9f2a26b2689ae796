"""AC and DC power flow for one scenario, written so that `vmap` makes it a fast batch."""
