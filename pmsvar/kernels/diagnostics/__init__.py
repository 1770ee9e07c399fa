"""What a sample of draws is worth."""
