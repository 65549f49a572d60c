"""What a failure is: safe sets, conditions, and the one rule for how a step ends."""
