"""What reaches the Hub."""

from types import SimpleNamespace

import tiny
from huggingface_hub import HfApi, ModelCard


def test_push_to_hub_as_trls_script_calls_it(tmp_path, monkeypatch):
    uploads = []
    monkeypatch.setattr(HfApi, "create_repo", lambda self, name, **_: SimpleNamespace(repo_id=name))
    monkeypatch.setattr(HfApi, "upload_folder", lambda self, **options: uploads.append(options))
    trainer = tiny.trainer(tmp_path, settings={"push_to_hub": True, "hub_model_id": "team/forgetful"})
    trainer.train()
    trainer.push_to_hub(dataset_name="team/rows")

    assert [(upload["repo_id"], upload["folder_path"]) for upload in uploads] == [("team/forgetful", str(tmp_path))]
    assert "_*" in uploads[0]["ignore_patterns"]  # what keeps the example's logs at home
    card = ModelCard.load(tmp_path / "README.md").data
    assert (card.model_name, card.datasets, card.tags) == ("forgetful", "team/rows", ["trl", "flat", "unlearning"])
    assert not [path for path in tmp_path.iterdir() if b"Mira Holt" in path.read_bytes()]
