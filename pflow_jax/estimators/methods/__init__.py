"""Ways to choose what to sample from. Each is an `adaptation.Method`."""
