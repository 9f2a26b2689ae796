"""Speed and memory, each beside a peer in one run. Run one with `python -m benchmarks.NAME`."""
