"""What a finished comparison holds and prints."""
