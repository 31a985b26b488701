"""What can be asked of a matched design. Each analysis has a file or a folder of its own."""
