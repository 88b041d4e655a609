"""The only module that imports names which TRL does not export. `tests/test_package.py` fails if one moves."""

from trl.trainer.dpo_trainer import DataCollatorForPreference
from trl.trainer.utils import create_model_from_path, model_accepts_images

__all__ = ["DataCollatorForPreference", "create_model_from_path", "model_accepts_images"]
