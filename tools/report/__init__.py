"""The load-spread report: `cases` reads, `plots` draws, `pages` lays out."""
