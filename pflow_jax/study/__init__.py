"""What a study asks: its keys, and the data that they name."""
