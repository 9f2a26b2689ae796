"""Where blocks of samples run: threads, devices or a cluster, with checkpoints."""
