"""The nodes of a run, the rounds in which they are asked, and the ledger of those."""
