"""From the bytes of a text file to its text."""

import codecs

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SAMPLE_BYTES = 2000  # enough to show a pattern of zero bytes
_UTF16_ZERO_SHARE = 0.25  # digits in UTF-16 are half zero bytes, and 8-bit text has none


def decode(content: bytes, encoding: str | None) -> str:
    """The text without byte order marks. The encoding is detected if it is not given."""
    encoding = encoding or _detect_wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        if encoding:
            message = f"byte {error.start} is not valid {encoding}; give the right --encoding."
            raise ValueError(message) from None
        # Code pages agree on digits and separators, so a wrong guess can only garble a name.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("this is not a text table, nor an xlsx, ods, parquet, gz or zip file.")
    return text.replace("\ufeff", "")


def _detect_wide_encoding(content: bytes) -> str | None:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) <= _UTF16_ZERO_SHARE * len(sample):
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
