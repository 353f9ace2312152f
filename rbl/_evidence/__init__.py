"""What a policy's reports say about its arms: the numerics behind its decisions."""
