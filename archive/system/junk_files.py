"""What copying tools, editors and operating systems leave beside real files."""

import re

# These may be the only copy of something.
_UNFINISHED = (
    rb".*(?:\.(?:tmp|temp|part|partial|filepart|crdownload|download|swp|!sync)|~)"
    rb"|\..+\.(?!fits\d\d$)[a-z0-9]{6}|(?:\.nfs|\.fuse_hidden|\.goutputstream-).*"
)
_LITTER = rb"(?:\._|~\$|\.#).*|\.DS_Store|Thumbs\.db|desktop\.ini"

LITTER = re.compile(_LITTER, re.I | re.S)
TEMPORARY = re.compile(_UNFINISHED + b"|" + _LITTER, re.I | re.S)
TOOL_FOLDERS = re.compile(
    rb"\.git|\.~tmp~|\.rsync-partial|\.Trash.*|\.snapshots?|\.stversions|@eaDir|__MACOSX"
    rb"|\$RECYCLE\.BIN|lost\+found|System Volume Information"
)
# Of those, the ones that hold what a tool has not finished copying.
PARTIAL_FOLDERS = re.compile(rb"\.~tmp~|\.rsync-partial|lost\+found")
