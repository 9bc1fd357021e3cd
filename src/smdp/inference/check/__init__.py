"""The check of a result: is this answer to be trusted?

statistics.py, reference.py   is the case like those on which the model was validated?
fit.py                        are the residuals the declared noise, and is the prior wide enough?
check.py                      both together, and the warning
"""

from smdp.inference.check.check import SUSPECT, Check
from smdp.inference.check.reference import Reference

__all__ = ["SUSPECT", "Check", "Reference"]
