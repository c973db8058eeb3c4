"""Detects an outbreak among 1,000 people from made-up weekly numbers of positive tests."""

import ldjt
from ldjt import PRV, Bernoulli, Conditional, Domain, Model, Timestep, count, if_else, t

Person = Domain("Person", 1000)
X = Person.logvar("X")
Outbreak = PRV("Outbreak", Timestep)
Sick, Test = PRV("Sick", Person, Timestep), PRV("Test", Person, Timestep)
falls_sick = if_else(Outbreak(t), 0.05, 0.02)
model = Model(
    [
        Conditional(Outbreak(0), Bernoulli(0.05)),
        Conditional(Outbreak(t), Bernoulli(if_else(Outbreak(t - 1), 0.85, 0.08))),
        Conditional(Sick(X, 0), Bernoulli(0.05)),
        Conditional(Sick(X, t), Bernoulli(if_else(Sick(X, t - 1), 0.6, falls_sick))),
        Conditional(Test(X, t), Bernoulli(if_else(Sick(X, t), 0.85, 0.04))),
    ]
)
positives = [81, 76, 79, 84, 99, 118, 124]
evidence = [count(X, Test(X, week)).observed(n) for week, n in enumerate(positives)]
result = ldjt.run(model, evidence, [Outbreak(t), Outbreak(4), count(X, Sick(X, 9))])
print(result)
