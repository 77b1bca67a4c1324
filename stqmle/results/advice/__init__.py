"""What a fit's checks find, and what the user can do about it.

Start at the table `CHECKS` in `diagnostics`, from which both ``diagnostics()`` and the summary's
notes are made. `remedies` words the changes that a note can suggest, and `specification` is the
table of LM and CD tests. The figures themselves come from `stqmle.inference`.
"""
