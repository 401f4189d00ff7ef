"""What is read off an answer: its tables, skims, who pays, and differences between answers."""
