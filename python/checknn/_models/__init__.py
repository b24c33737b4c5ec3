"""What acts on a whole model or run."""
