"""From bytes to text."""

import codecs
import re

from jaxmeta.data.messages import option, quoted
from jaxmeta.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp874", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 100_000
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    encoding = encoding or _marked_encoding(content)
    if encoding:
        return _decode_as(content, encoding), []
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", content[:2000])) > 5 + len(content[:2000]) / 20:
        raise InputError("The file is neither text nor in a known format. Save it as CSV or xlsx.")
    try:
        return content.decode("utf-8"), []
    except UnicodeDecodeError as error:
        first_wrong = error.start

    text = content.decode("utf-8", "surrogateescape")
    undecoded = len(text) - len(content.decode("utf-8", "ignore"))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * undecoded:
        # Mostly sound: pieces in a code page were pasted into a UTF-8 file.
        encoding = "UTF-8 mixed with cp1252"
        text = _UNDECODED.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text
        )
    else:
        encoding = _guess_code_page(content, first_wrong)
        text = _decode_as(content, encoding)
    return text, guess_notes(text, encoding)


def guess_notes(text: str, encoding: str) -> list[str]:
    """Shows what a guessed encoding gave, unless any would give the same."""
    sample = re.search(r'[^\r\n\t,;"]{0,20}[^\x00-\x7f\ufeff][^\r\n\t,;"]{0,20}', text)
    if sample is None:
        return []
    return [
        f"The file is not UTF-8 and was read as {encoding}, which gives text such as "
        f"{quoted(sample[0])}. If that is wrong, set {option('encoding')}."
    ]


def standard_name(encoding: str) -> str:
    try:
        return codecs.lookup(encoding).name.replace("_", "-")
    except LookupError:
        raise InputError(
            f"{option('encoding')} is {encoding!r}, which is unknown. "
            "Common ones are utf-8, utf-16, cp1252, cp1251, gbk and cp932."
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = content[0:400:2], content[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(standard_name(encoding))
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. "
            f"Give the file's encoding with {option('encoding')}, or save it as UTF-8."
        ) from None


def _guess_code_page(content: bytes, start: int) -> str:
    sample = content[max(0, start - 50) : start + _SAMPLE_BYTES]
    # Western text has its accents one or two at a time, which is too little for a detector.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = re.findall(rb'[^\r\n\t,;"]*[\x80-\xff][^\r\n\t,;"]*', sample[:5000])
    best = from_bytes(
        b" ".join(words[:-1] if len(sample) > 5000 else words), cp_isolation=_CODE_PAGES
    ).best()
    return best.encoding if best else "cp1252"
