"""What every kernel stands on."""
