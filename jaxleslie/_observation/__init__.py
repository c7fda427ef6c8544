"""What was counted, and its error."""
