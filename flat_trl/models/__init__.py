"""Opens models, adapters and tokenizers, and decides where they run."""
