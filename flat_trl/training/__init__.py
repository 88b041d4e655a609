"""The parts of a training run that `FLATTrainer` puts together."""
