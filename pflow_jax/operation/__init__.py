"""What the operator does with a scenario: dispatch and curtailment."""
