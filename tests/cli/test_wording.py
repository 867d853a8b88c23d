"""The command line rewords the library's messages by pattern, which a new wording could escape."""

import re

from source_text import source_strings

from sitr.cli._wording import _WORDING

# These match messages that are put together from several strings.
ASSEMBLED = ("(?<=, )y", "average_effect can still speak for")


def test_every_pattern_still_matches_a_message():
    texts = [text for text in source_strings(skip=["_wording.py"]) if " " in text]
    patterns = [pattern for pattern in _WORDING if not pattern.startswith(ASSEMBLED)]
    assert [p for p in patterns if not any(re.search(p, text) for text in texts)] == []
