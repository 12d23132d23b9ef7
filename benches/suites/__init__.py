"""One module per suite: which runs it compares, and the table it prints."""
