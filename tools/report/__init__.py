"""The load-spread report: `cases` reads, `panels` draws, `pages` lays out."""
