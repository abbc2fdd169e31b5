"""What is asked of a finished formula: a best, critical or break-even value, or a sum."""
