"""Tells which Windows code page a file is in, or says that it cannot be told.

charset-normalizer tells scripts apart well, but scores the Latin code pages alike: it reads Muñoz as Muńoz, and Czech
as Western. Those are told by whether each word then keeps to the alphabet of one language.
"""

import re
import warnings
from itertools import islice
from typing import NamedTuple

from ..errors import InputError

# The letters beyond ASCII of each language that a code page is for.
_ALPHABETS = {
    "cp1252": "àâæçèéêëîïôœùûü äöüßé áéíñóúü àáâãçéêíóôõú àèéìíòóù àçèéíïòóúü æøåé åäöéšž áéíóúýþæöð äöõüšž",
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű čćđšž ăâîşţ äöüßé",
    "cp1254": "âçğıîöşûü",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž äöõüšž",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_NOT_WINDOWS = ["koi8_r", "cp866", "iso8859_5", "euc_jp"]  # tried so that they are not taken for one of the above
# What Japanese and Korean always have: hiragana, and spaces between words.
_SIGNS = {"cp932": "[\u3041-\u3096]", "cp949": "[\uac00-\ud7a3] [\uac00-\ud7a3]"}
_FEWEST_LETTERS = 12

_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")
_UTF8 = re.compile(rb"(?:[A-Za-z]|[\xc2-\xc5\xce-\xd1][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}|\xf0[\x80-\xbf]{3})+")
_PUNCTUATION = re.compile(
    r"[\xa0\xad\xb4\xb7\u2018\u2019“”\u2013—…«»•®™°]|^[¿¡„\u201a£€¥§©±µ\xd7]|(?<=m)[²³]$|(?<=^[Nn])º$"
)
_WORDS_JUDGED = 5000
_ODD_WORDS = 0.05  # the share that a right reading may have: units, formulas, foreign names


class _Reading(NamedTuple):
    page: str
    odd: int
    one_language: bool
    text: str


def detect_code_page(data: bytes, place: str) -> str:
    """Name the code page of `data`, which stops being UTF-8 at `place`, and tell the user which was taken."""
    lines = [line for line in data.splitlines() if not line.isascii()]
    words = list(dict.fromkeys(found[0] for line in lines for found in _WORD.finditer(line)))
    pages = _latin_pages(words[:_WORDS_JUDGED])
    # Other scripts hold a few UTF-8 sequences by chance, and Latin text does not.
    if sum(bool(_UTF8.fullmatch(word)) for word in words) > (0 if pages else len(words) / 4):
        raise InputError(f"{place}: the text is not UTF-8 here, though it is elsewhere. Type this line again.")
    pages = pages or _other_pages(b"\n".join(islice(lines, _WORDS_JUDGED)))
    if len(pages) != 1:
        doubt = f"could be {' or '.join(pages)}" if pages else "its code page cannot be told"
        raise InputError(
            f"{place}: the text is not UTF-8, and {doubt}. Save the file as UTF-8, or give its `encoding`."
        )
    warnings.warn(
        f"{place}: the text is not UTF-8, and is read as {pages[0]}. If that is wrong, give its `encoding`.",
        stacklevel=2,
    )
    return pages[0]


def _latin_pages(words: list[bytes]) -> list[str]:
    """The Latin code pages under which `words` read best, if they read well under any."""
    readings = [reading for page in _ALPHABETS if (reading := _read(words, page))]
    fewest = min((reading.odd for reading in readings), default=len(words))
    if fewest > _ODD_WORDS * len(words):
        return []
    best = [reading for reading in readings if reading.odd == fewest]
    western = best[0].page == "cp1252"
    single = [reading for reading in best if reading.one_language]
    if western and (best[0].one_language or not single):
        return ["cp1252"]  # by far the most common, and the one for English with names from several languages
    pages: dict[str, str] = {}
    for reading in [best[0], *single] if western else single or best:
        pages.setdefault(reading.text, reading.page)
    return list(pages.values())


def _read(words: list[bytes], page: str) -> _Reading | None:
    try:
        text = b" ".join(words).decode(page)
    except UnicodeDecodeError:
        return None
    alphabets = [set(letters) for letters in _ALPHABETS[page].split()]
    odd = 0
    used = set[str]()
    for word in text.split(" "):
        parts = [part for part in _PUNCTUATION.split(word) if not part.isascii()]
        if all(_is_spelled(part, alphabets) for part in parts):
            used.update(*map(_letters, parts))
        else:
            odd += 1
    return _Reading(page, odd, any(used <= alphabet for alphabet in alphabets), text)


def _letters(word: str) -> set[str]:
    return {letter for letter in word.replace("İ", "\u0131").lower() if not letter.isascii()}


def _is_spelled(word: str, alphabets: list[set[str]]) -> bool:
    if len(word) == 1 and word in "¢£¥§©ª±²³µ¶¹º¼½¾¿¡€†‡‰÷\xd7":
        return True
    if len(word) > 2 and not re.search("[A-Za-z]", word):
        return False  # another script
    if not word.isupper() and any(letter.isupper() and not letter.isascii() for letter in word[1:]):
        return False
    if re.search(r"^ð|.þ", word.lower()):
        return False  # Turkish, which otherwise passes for Icelandic
    return any(_letters(word) <= alphabet for alphabet in alphabets)


def _other_pages(sample: bytes) -> list[str]:
    """The code pages of other scripts that fit `sample` best."""
    from charset_normalizer import from_bytes

    # Such scripts come in runs. Lone bytes are Latin letters in a code page of DOS or the Mac.
    if len(re.findall(rb"[\x80-\xff]{2}", sample)) * 4 < len(re.findall(rb"[\x80-\xff]", sample)):
        return []
    matches = list(from_bytes(sample, cp_isolation=_OTHER_SCRIPTS + _NOT_WINDOWS, preemptive_behaviour=False))
    best = [m for m in matches if m.chaos < matches[0].chaos + 0.05 and m.coherence > matches[0].coherence - 0.1]
    if len(best) == 1:
        # The double-byte code pages decode one another's text, so even a lone match needs evidence.
        text = str(best[0])
        page = best[0].encoding
        if len({c for c in text if not c.isascii()}) < _FEWEST_LETTERS or not re.search(_SIGNS.get(page, ""), text):
            return []
    return [match.encoding for match in best]
