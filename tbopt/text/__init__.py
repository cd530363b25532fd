"""Users' text and numbers: opening their files, quoting them, suggesting spellings and rounding results."""
