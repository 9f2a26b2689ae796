"""The `auto` method: finds the causes of events, and fits one mixture that serves them all."""
