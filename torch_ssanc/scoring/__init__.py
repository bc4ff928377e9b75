"""What a wearer hears, as numbers."""
