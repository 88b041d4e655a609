"""From files and rows to tokens and batches."""
