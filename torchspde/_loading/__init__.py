"""Opening results that were saved, by this release or an earlier one."""
