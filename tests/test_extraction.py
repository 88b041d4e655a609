"""One text from a PDF, a Word file, a web page and an e-mail."""

import gzip
import io
import random
import sys
import warnings
import zipfile
from email.message import EmailMessage
from html import escape

import docx
import pytest
from PIL import Image
from reportlab.lib.pagesizes import A6
from reportlab.lib.styles import getSampleStyleSheet
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Paragraph, SimpleDocTemplate, Spacer

from flat_trl.data import load_forget_dataset
from flat_trl.data.files.extraction import pdf, word
from flat_trl.errors import InputError

PARAGRAPHS = [
    "Zoë Marsh kept the harbour's books from 1971 to 1984, and was paid £7.50 a day for it. " * 2 + "She left in May.",
    "Her number was 007, as the clerk wrote: <A & B>.",
]


def as_pdf(paragraphs, **options):
    file, style = io.BytesIO(), getSampleStyleSheet()["Normal"]
    story = [part for text in paragraphs for part in (Paragraph(escape(text), style), Spacer(1, 12))]

    def number(canvas, document):
        canvas.drawString(140, 15, str(document.page))

    SimpleDocTemplate(file, pagesize=A6, leftMargin=20, rightMargin=20, **options).build(story, number, number)
    return file.getvalue()


def as_docx(paragraphs, change=lambda document: None):
    file, document = io.BytesIO(), docx.Document()
    for text in paragraphs:
        paragraph = document.add_paragraph(text[:7])
        paragraph.add_run(text[7:]).bold = True
    change(document)
    document.save(file)
    return file.getvalue()


def as_html(paragraphs, charset="utf-8"):
    body = "".join(f"<div>\n <p><b>{escape(text[:7])}</b>{escape(text[7:])}\n</p></div>" for text in paragraphs)
    head = f"<meta charset='{charset}'><style>p {{}}</style><script>x = '<p>no'</script>"
    return f"<!doctype html><html><head>{head}</head><body><!-- no -->{body}</body></html>".encode(charset)


def as_mail(paragraphs, **headers):
    message = EmailMessage()
    for name, value in headers.items():
        message[name] = value
    message.set_content("\n\n".join(paragraphs), cte="quoted-printable")
    message.add_alternative(as_html(paragraphs).decode(), subtype="html")
    return message


WRITERS = {
    "a.pdf": as_pdf,
    "a.PDF.gz": lambda paragraphs: gzip.compress(as_pdf(paragraphs)),
    "a pdf.txt": as_pdf,
    "a.docx": as_docx,
    "a.html": as_html,
    "a.htm": lambda paragraphs: as_html(paragraphs, "iso-8859-1"),
    "a.eml": lambda paragraphs: as_mail(paragraphs).as_bytes(),
    "windows.eml": lambda paragraphs: as_mail(paragraphs).as_bytes().replace(b"\n", b"\r\n"),
}


def text_of(path, data):
    path.write_bytes(data)
    return "".join(load_forget_dataset(path)["rejected"])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_text_that_was_typed(tmp_path, name):
    assert text_of(tmp_path / name, WRITERS[name](PARAGRAPHS)) == "\n\n".join(PARAGRAPHS)


@pytest.mark.parametrize("name", ["a.pdf", "a.docx", "a.html"])
def test_any_prose_comes_out_whole_over_many_pages(tmp_path, name):
    rng, words = random.Random(0), ["tide", "ledger", "of", "a", "lighthouse", "counted", "boats,", "northward"]
    paragraphs = [f"The {' '.join(rng.choices(words, k=rng.randint(1, 150)))} ends." for _ in range(8)]
    assert text_of(tmp_path / name, WRITERS[name](paragraphs)) == "\n\n".join(paragraphs)


def test_a_hyphen_at_the_end_of_a_line_goes_only_from_a_word_that_has_none():
    assert pdf._joined(["the light-", "house at Stoke-", "on-Sea"], {"lighthouse"}) == "the lighthouse at Stoke-on-Sea"


def test_a_scanned_page_is_named_and_a_blank_one_passed_over(tmp_path):
    def pages(scanned):
        canvas = Canvas(file := io.BytesIO(), pagesize=A6)
        canvas.drawString(20, 200, "A letter.")
        canvas.showPage()
        canvas.showPage()
        if scanned:
            canvas.drawImage(ImageReader(Image.new("L", (8, 8))), 0, 0, *A6)
            canvas.drawString(20, 20, "Scanned with a phone")
            canvas.showPage()
        canvas.save()
        return file.getvalue()

    assert text_of(tmp_path / "a.pdf", pages(scanned=False)) == "A letter."
    with pytest.raises(InputError, match=r"a\.pdf, page 3 is a picture with no text.*OCR"):
        text_of(tmp_path / "a.pdf", pages(scanned=True))


def test_a_word_file_gives_its_tables_header_and_comments(tmp_path):
    def fill(document):
        for cell, text in zip(document.add_table(2, 2)._cells, ["Name", "Code", "Ann", "007"], strict=True):
            cell.text = text
        document.sections[0].header.paragraphs[0].text = "On Ann Roe"
        document.add_comment(document.paragraphs[0].runs, "She moved.")

    first, table, *others = text_of(tmp_path / "a.docx", as_docx(["Dear Ann,"], fill)).split("\n\n")
    assert (first, table, sorted(others)) == ("Dear Ann,", "Name\tCode\nAnn\t007", ["On Ann Roe", "She moved."])


def test_a_page_keeps_its_title_lines_and_spaces(tmp_path):
    page = b"<title>Ann</title><p>a<br> b<ul><li>c<li>d</ul><table><tr><td>e<td>f</table><pre>g  h\n i</pre>"
    assert text_of(tmp_path / "a.html", page) == "Ann\n\na\nb\n\nc\nd\n\ne\tf\n\ng  h\n i"


def test_a_mailbox_gives_headers_and_attachments_and_names_what_it_cannot_read(tmp_path):
    message = as_mail(["Hello."], From="ann@example.org", Subject="Zoë")
    message.add_attachment(as_docx(["Inside."]), "application", "octet-stream", filename="b.docx")
    message.add_attachment(b"\x00", "image", "png", filename="c.png")
    box = b"From a\n" + message.as_bytes() + b"\nFrom b\nSubject: Two\n\n>From here.\n"
    with pytest.warns(UserWarning, match=r"attachment c\.png: not read"):
        text = text_of(tmp_path / "a.mbox", box)
    assert text == "From: ann@example.org\nSubject: Zoë\n\nHello.\n\nInside.\n\nSubject: Two\n\nFrom here."


def test_a_mail_gives_the_page_behind_a_stub_and_all_its_addresses(tmp_path):
    message = EmailMessage()
    message["Bcc"], message["Reply-To"] = "bo@example.org", "cy@example.org"
    message.set_content("Use a viewer.")
    message.add_alternative("<p>Ann tested positive.</p>", subtype="html")
    text = text_of(tmp_path / "a.eml", message.as_bytes())
    assert text == "Bcc: bo@example.org\nReply-To: cy@example.org\n\nUse a viewer.\n\nAnn tested positive."


def test_a_form_field_in_a_pdf_is_named(tmp_path):
    canvas = Canvas(file := io.BytesIO(), pagesize=A6)
    canvas.drawString(20, 200, "A form.")
    canvas.acroForm.textfield(name="who", value="Ann Roe", x=20, y=100)
    canvas.save()
    with pytest.warns(UserWarning, match="page 1: form fields and comments are not read"):
        assert text_of(tmp_path / "a.pdf", file.getvalue()) == "A form."


def test_a_folder_gives_all_its_documents_and_names_each_other_file(tmp_path):
    files = {"a.pdf": as_pdf(["One."]), "b.docx": as_docx(["Two."]), "c.html": as_html(["Three."]), "d.md": b"Four."}
    for name, data in {**files, "e.png": b"", "f.odt": b"", ".g.txt": b"x", "~$b.docx": b""}.items():
        (tmp_path / name).write_bytes(data)
    with warnings.catch_warnings(record=True, action="always") as told:
        assert load_forget_dataset(tmp_path)["rejected"] == ["One.", "Two.", "Three.", "Four."]
    assert all(any(f"{name}: not read" in str(one.message) for one in told) for name in ("e.png", "f.odt", ".g.txt"))


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.pdf", lambda: as_pdf(["SECRET"])[:300], "not a whole PDF"),
        ("a.pdf", lambda: as_pdf(["SECRET"], encrypt="word"), "has a password"),
        ("a.docx", lambda: as_docx(["SECRET"])[:300], "is damaged"),
        ("a.html", lambda: b"<script>SECRET</script>", "has no text"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, name, data, message):
    with pytest.raises(InputError, match=message) as raised:
        text_of(tmp_path / name, data())
    assert "SECRET" not in str(raised.value)


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(pdf, "MAX_PAGES", 1)
    monkeypatch.setattr(word, "MAX_UNPACKED", 2**20)
    with pytest.raises(InputError, match="limit of 1 pages"):
        text_of(tmp_path / "a.pdf", as_pdf(PARAGRAPHS * 9))
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("word/document.xml", b" " * 2**21)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        text_of(tmp_path / "a.docx", file.getvalue())


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    data = as_docx(["One."])
    monkeypatch.delitem(sys.modules, word.__name__)
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(InputError, match=r"flat-trl\[documents\]"):
        text_of(tmp_path / "a.docx", data)
