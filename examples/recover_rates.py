"""Simulates an epidemic, keeps only the weekly number of positive tests, and recovers its rates.

Nobody's own state is seen, nor whether there is an outbreak.

    python examples/recover_rates.py
"""

import ldjt

EPIDEMIC = """
type Person; guaranteed Person p[500];
param calm = 0.02;       // the weekly chance of falling sick
param outbreak = 0.15;   // the same during an outbreak

random Boolean Outbreak(Timestep);
random Boolean Sick(Person, Timestep);
random Boolean Test(Person, Timestep);

Outbreak(@0) ~ Bernoulli(0.3);
Outbreak(t) ~ Bernoulli(if Outbreak(Prev(t)) then 0.8 else 0.15);
Sick(X, @0) ~ Bernoulli(0.1);
Sick(X, t) ~ Bernoulli(if Sick(X, Prev(t)) then 0.7 else if Outbreak(t) then outbreak else calm);
Test(X, t) ~ Bernoulli(if Sick(X, t) then 0.85 else 0.04);
"""


def main():
    truth = ldjt.loads(EPIDEMIC)
    counts = ldjt.simulate(truth, steps=104, seed=1, counts=True, variables="Test")
    guess = truth.with_parameters({"calm": 0.05, "outbreak": 0.08})
    fit = ldjt.fit(guess, counts, free=["calm", "outbreak"])

    print(f"From {fit.observations} simulated weekly counts, in {fit.iterations} iterations:")
    for name, estimate in fit.parameters.items():
        error, true = fit.standard_errors[name], float(truth.parameters[name])
        print(f"  {name:8} = {estimate:.4f} ± {error:.4f}  (true value {true})")
    return truth, fit


if __name__ == "__main__":
    main()
