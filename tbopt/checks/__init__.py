"""What decides whether a method's answer is called optimal. The same checks serve both methods."""

from tbopt.checks.candidate import Candidate
from tbopt.checks.verdict import Check, Verdict, verify

__all__ = ["Candidate", "Check", "Verdict", "verify"]
