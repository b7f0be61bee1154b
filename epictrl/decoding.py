"""From bytes to text, in Unicode or in a code page that the file does not name."""

import codecs
import locale
import re

from epictrl.errors import InputError, shorten, warn

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "gbk", "cp949", "cp950"),
]
_SAMPLE_BYTES = 20_000
_WORD_BEYOND_ASCII = re.compile(rb"(?<![A-Za-z])[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,200}")

# What other code pages look like when they are read as the Western one.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])[À-ÿ]{3}(?![A-Za-zÀ-ÿ])"  # a word with no plain letter: Cyrillic, Greek, Hebrew
    r"|[A-Za-zÀ-ÿ][¡-©«¬¯°±¶¸¹³¼-¿‚ƒ„†‡ˆ‰‹›˜÷][A-Za-zÀ-ÿ]|[£¥¼¾¯ƒˆ][a-zÀ-ÿ]"  # a sign within a word
    r"|[a-zß-ÿ][À-ÖØ-ÞŠŒŽŸ]"  # a capital after a small letter
    r"|[ÐÝÞðýþŠšŽž\ufffd]|[ìù][a-z]|ø[íáéì]|õ[^e]"  # rare in the West, but not in Turkish, Czech or Hungarian
    r"|[^\x00-\x7f\xa0…–—]{5}"
)


def decode(data: bytes, encoding: str | None, source: str, mend: str) -> str:
    """The text, with "\\n" line ends. A byte-order mark wins over `encoding`.

    Bytes that are not Unicode are read in the Western code page of Windows if that gives Western words. Any other
    code page is a guess, which is warned of under the name `source`. `mend` says what the user can do about it.
    """
    named = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _unmarked_utf16(data))
    try:
        text = data.decode(named or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {shorten(encoding)}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        guessed = None if named or b"\0" in data else _in_code_page(data, source, mend)
        if guessed is None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line} is not {named or 'utf-8'} text. {mend}") from None
        text = guessed
    if "\0" in text.rstrip("\0"):
        raise InputError(f"this is not a text file. {mend}")
    return text.lstrip("\ufeff").rstrip("\0").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 without a mark shows itself by a zero in every other byte."""
    head = data[:2000]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[0::2].count(0) > len(head) / 4 else None


def _in_code_page(data: bytes, source: str, mend: str) -> str | None:
    sample = _telling_words(data)
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
        return None  # damaged UTF-8, or two files joined: no code page reads it all
    western = not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace"))
    page = "cp1252" if western else _likeliest_page(sample)
    if page is None:
        return None
    try:
        text = data.decode(page)
    except UnicodeError:
        return None
    if not western:
        example = shorten(" ".join(sample.decode(page).split()[:3]), 40)
        warn(f"{source} is not Unicode. It was read as {page}, which gives {example}. Is that wrong? {mend}")
    return text


def _telling_words(data: bytes) -> bytes:
    """The first words that go beyond ASCII, each once. The rest of a table says nothing of its code page."""
    words: dict[bytes, None] = {}
    size = 0
    for line in data.splitlines():
        if not line.isascii():
            words.update(dict.fromkeys(_WORD_BEYOND_ASCII.findall(line[:_SAMPLE_BYTES]) or [line]))
            size += len(line)
            if size > _SAMPLE_BYTES:
                break
    return b" ".join(words)


def _likeliest_page(sample: bytes) -> str | None:
    """This machine's own code page, which its spreadsheets write, or else the one that the letters suggest."""
    from charset_normalizer import from_bytes

    own = locale.getencoding().replace("cp936", "gbk")
    if own in _CODE_PAGES and own != "cp1252":
        return own
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding
