"""`flat-trl evaluate`: its options, its three tasks, and the run that they share."""
