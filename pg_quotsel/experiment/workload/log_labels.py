"""The labels, such as `LOG:`, that come between a stderr line's prefix and its text."""

import re

SEVERITIES = "LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG[1-5]?"
PARTS = "DETAIL|STATEMENT|HINT|CONTEXT|QUERY|LOCATION|BACKTRACE"
# A SQLSTATE comes before the text with log_error_verbosity = verbose.
_SQLSTATE = r"(?:\d[0-9A-Z]{4}: )?"
LABEL = re.compile(rf"({SEVERITIES}|{PARTS}):[^\S\n]+{_SQLSTATE}")
# Unlike auto_explain's plans, these come only from a client's process.
STATEMENT = re.compile(rf"LOG:\s+{_SQLSTATE}(?:duration:(?! \S+ ms\s+plan:)|statement:|execute )")
# A translated label, such as FATALE, has capitals or letters beyond ASCII. Turkish adds (FATAL).
# UTCLOG is none: its prefix has no space at the end. The lookahead only makes the search quicker.
_CAPITAL = r"[^\0-@\[-\x7f]"
_NOT_ENGLISH = "".join(f"(?<!{word})" for word in re.findall("[A-Z]+", f"{SEVERITIES}|{PARTS}"))
LABEL_IN_ANY_LANGUAGE = re.compile(
    rf"(?={_CAPITAL})(?:{LABEL.pattern}|{_CAPITAL}{{2,20}}+(?: \(\w+\))?(?=:  ){_NOT_ENGLISH}:  )"
)
# The prefix of these never has the names of a login that failed.
AFTER_LOGIN = re.compile(
    r"DETAIL:\s+(?:[Pp]arameters|prepare):|ERROR|STATEMENT|CONTEXT"
    rf"|LOG:\s+{_SQLSTATE}(?:duration:|statement:|execute |connection received|disconnection"
    "|checkpoint|automatic|temporary file)"
)
