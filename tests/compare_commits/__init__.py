"""Run the same random programs on a commit and on the working tree, and report what differs."""
