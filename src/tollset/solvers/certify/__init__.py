"""Judge a candidate: the check, the status, and what else may be said of it.

Read `certificate.py` first, then `answer.py`.
"""
