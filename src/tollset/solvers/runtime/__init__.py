"""What a running solve shares with its process: the clock, signals, threads and the console."""
