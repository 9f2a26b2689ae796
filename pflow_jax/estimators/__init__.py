"""Estimators of expectations and probabilities. They know nothing of grids."""
