"""What each command computes: its request, its graph and its tasks."""
