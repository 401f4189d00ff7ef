"""What a solve returns: its tables, its summary in words, and its files."""
