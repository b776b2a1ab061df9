"""``fit(method="laplace")``: a normal approximation over the effects and the coefficients."""
