"""Several unlearning methods from one model, in one report: `flat-trl compare`, and the MUSE and copyright examples."""
