"""The commands of `flat-trl`. Each reads its options and calls the library."""
