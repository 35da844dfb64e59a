"""The drivers that ship with risctl. The core finds them only through entry points."""
