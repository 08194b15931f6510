"""These patterns match what copying tools, editors and operating systems leave among real files."""

import re

# An unfinished download or an editor's backup may be the only copy of its data, unlike junk.
_UNFINISHED_PATTERN = (
    rb".*(?:\.(?:tmp|temp|part|partial|filepart|crdownload|download|swp|!sync)|~)"
    rb"|\..+\.(?!fits\d\d$)[a-z0-9]{6}|(?:\.nfs|\.fuse_hidden|\.goutputstream-).*"
)
_JUNK_PATTERN = rb"(?:\._|~\$|\.#).*|\.DS_Store|Thumbs\.db|desktop\.ini"

JUNK_FILES = re.compile(_JUNK_PATTERN, re.I | re.S)
TEMPORARY_FILES = re.compile(_UNFINISHED_PATTERN + b"|" + _JUNK_PATTERN, re.I | re.S)
TOOL_FOLDERS = re.compile(
    rb"\.git|\.~tmp~|\.rsync-partial|\.Trash.*|\.snapshots?|\.stversions|@eaDir|__MACOSX"
    rb"|(?i:\$Recycle\.Bin)|lost\+found|System Volume Information"
)
# These tool folders may hold data, such as a file that was not copied to the end.
PARTIAL_FOLDERS = re.compile(rb"\.~tmp~|\.rsync-partial|lost\+found")
