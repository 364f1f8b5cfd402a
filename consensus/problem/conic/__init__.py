"""Functions as conic programs: a quadratic and smooth terms, under equations, inequalities and cones."""
