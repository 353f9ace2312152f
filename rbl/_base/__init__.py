"""What every layer needs: argument checks, resources, warnings and safe text."""
