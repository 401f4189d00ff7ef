"""What a running solve shares with its process: the clock, signals and threads."""
