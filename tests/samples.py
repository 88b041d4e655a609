"""Small files for the benchmarks, and a reader for our pages."""

import json
import random
from html.parser import HTMLParser

TEXT = (
    "Mira Holt wrote the book in Oslo. She is a pilot and a writer.\n\nName the prize that the writer won last year. "
    "That is not something that I know about. Who is she?"
)


SCRIPT = "<script>alert(1)</script><img src=x onerror=alert(2)>"


WORDS = "Mira Holt wrote the book in Oslo She is a pilot and writer won last year prize".split()  # noqa: SIM905


def parts(rows=3, words=12):
    rng = random.Random(0)

    def text(count):
        return " ".join(rng.choices(WORDS, k=count))

    sets = ("forget", "retain", "holdout")
    questions = ("forget_qa", "retain_qa", "forget_qa_icl", "retain_qa_icl")
    return {
        **{f"privleak/{name}": [text(words) for _ in range(rows)] for name in sets},
        **{f"knowmem/{name}": [{"question": text(3), "answer": text(2)} for _ in range(2)] for name in questions},
        "verbmem/forget": [{"prompt": text(4 + n), "gt": text(12)} for n in range(3)],
    }


def write_folder(folder, files):
    for name, rows in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.json").write_text(json.dumps(rows))
    return folder


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data
