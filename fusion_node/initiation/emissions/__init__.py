"""Find which arrivals belong to one emission, where they carry no identifier that would tell.

`consensus` finds the one emission that most receivers support. `search` takes them one after the other,
tests each against chance, and tells direct signals from their reflections.
"""
