"""The methods of Malitsky's paper, their baseline, and the rule for their steps."""
