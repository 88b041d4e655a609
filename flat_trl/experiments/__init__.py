"""What the scripts in `examples/` run. Their command lines are the public interface; these modules are not."""
